# Additions that the protos cannot express, as merge patches (RFC 7386) to the generated OpenAPI document.

# Applied to every operation.
operation:
  responses:
    default:
      description: An error.
      schema: {$ref: "#/definitions/Error"}

# Applied to the whole document.
document:
  info:
    title: Ringback
    version: v1
    description: >-
      The REST form of Ringback's gRPC API. Requests take field names in snake_case or lowerCamelCase, and enums with or
      without their prefix, in any letter case. An unknown field or query parameter is rejected.
  securityDefinitions:
    bearer:
      type: apiKey
      in: header
      name: Authorization
      description: "`Bearer SECRET`, for the admin key or a generated secret."
    basic:
      type: basic
      description: A key's id and secret.
  security:
    - bearer: []
    - basic: []

  definitions:
    PolledEvent:
      properties:
        data: {type: null, format: null} # Any JSON value.
    PayloadChunk: null
    Error:
      type: object
      description: Error is a gRPC status.
      properties:
        code: {type: integer, format: int32, description: The gRPC status code.}
        message: {type: string, description: "What is wrong, after the name of the field at fault."}
        details: {type: array, items: {type: object}}
    UploadPayloadResponse:
      type: object
      description: UploadPayloadResponse identifies the stored payload.
      properties:
        payload_id: {type: string, description: "For an event's `payload_id`, within the next 24 hours."}
        size: {type: string, format: int64, description: Its length in bytes.}

  paths:
    /v1/tenants/{tenant_id}/events:
      post:
        description: The request's body and Content-Type are the event's.
        consumes: [application/json, "*/*"]
        parameters:
          - {name: tenant_id, in: path, required: true, type: string, description: "The tenant, or `-` to broadcast."}
          - {name: type, in: query, required: true, type: string, description: "What happened, such as `submission.preserved`."}
          - {name: subjects, in: query, type: array, items: {type: string}, collectionFormat: multi, description: What the event is about.}
          - {name: header, in: query, type: array, items: {type: string}, collectionFormat: multi, description: "A request header for this event, as `Name:value`."}
          - {name: reference, in: query, type: string, description: The customer's own id.}
          - {name: source_id, in: query, type: string, description: The producer's own id.}
          - {name: occurred_at, in: query, type: string, format: date-time, description: When it happened. Now by default.}
          - {name: deliver_at, in: query, type: string, format: date-time, description: No request is made before this time.}
          - {name: endpoint_ids, in: query, type: array, items: {type: string}, collectionFormat: multi, description: Deliver only to these endpoints.}
          - {name: payload_id, in: query, type: string, description: "An uploaded payload, in place of the body."}
          - {name: content_type, in: query, type: string, description: In place of the Content-Type header.}
          - {name: idempotency_key, in: query, type: string, description: In place of the Idempotency-Key header.}
          - {name: Idempotency-Key, in: header, type: string, description: Makes the call safe to repeat.}
          - {name: body, in: body, schema: {}, description: "The payload as it is, up to 1 MiB."}

    /v1/tenants/{tenant_id}/payloads:
      post:
        operationId: UploadPayload
        summary: UploadPayload stores up to 64 MiB, for events to name in `payload_id`. Needs `publish`.
        description: The request's body and Content-Type are the payload's.
        consumes: [application/octet-stream, "*/*"]
        parameters:
          - {name: tenant_id, in: path, required: true, type: string, description: The tenant.}
          - {name: body, in: body, required: true, schema: {type: string, format: binary}, description: The payload as it is.}
        responses:
          "200":
            description: A successful response.
            schema: {$ref: "#/definitions/UploadPayloadResponse"}

    /v1/tenants/{tenant_id}/events/{id}/payload:
      get:
        produces: ["*/*"]
        responses:
          "200":
            description: The bytes, under the Content-Type that they were published with.
            schema: {type: string, format: binary, properties: null, title: null}

    /v1/backups:
      post:
        produces: [application/octet-stream]
        responses:
          "200":
            description: The backup file. If the backup fails, the connection is broken before the response ends.
            schema: {type: string, format: binary, properties: null, title: null}

    /v1/tenants/{tenant_id}/attempts:watch:
      get:
        produces: [application/x-ndjson]
        responses:
          "200":
            description: One line for each attempt. If the watch fails, a last line holds an Error under `error`.
            schema: {$ref: "#/definitions/WatchAttemptsResponse", type: null, properties: null, title: null}
