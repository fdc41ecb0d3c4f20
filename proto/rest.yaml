# The REST form of the API. It stands here, and not in the protos, so that they import well-known types alone.
# A route marked "by hand" carries raw bytes or a stream: services/gateway has a handler of its own for it, and
# openapi/by-hand.yaml describes it. HookService and CallbackService are behind the Crossref and ORCID routes, and
# IdempotencyService is behind the Svix-compatible API.
type: google.api.Service
config_version: 3

http:
  rules:
    - selector: ringback.v1.IngestService.Publish # By hand.
      post: /v1/tenants/{tenant_id}/events
    - selector: ringback.v1.IngestService.PublishBatch
      post: /v1/tenants/{tenant_id}/events:batch
      body: "*"
    # UploadPayload is by hand, and has no rule: a client stream can have no parameter in its path.
    - selector: ringback.v1.IngestService.RetryDelivery
      post: /v1/tenants/{tenant_id}/deliveries/{id}:retry
      body: "*"
    - selector: ringback.v1.IngestService.ResendEvent
      post: /v1/tenants/{tenant_id}/events/{id}:resend
      body: "*"
    - selector: ringback.v1.IngestService.CancelDelivery
      post: /v1/tenants/{tenant_id}/deliveries/{id}:cancel
      body: "*"
    - selector: ringback.v1.IngestService.CancelUnsubscribed
      post: /v1/tenants/{tenant_id}/endpoints/{id}:cancelUnsubscribed
      body: "*"
    - selector: ringback.v1.IngestService.PollDeliveries
      post: /v1/tenants/{tenant_id}/endpoints/{id}:poll
      body: "*"
    - selector: ringback.v1.IngestService.AckDeliveries
      post: /v1/tenants/{tenant_id}/endpoints/{id}:ack
      body: "*"
    - selector: ringback.v1.IngestService.RecoverDeliveries
      post: /v1/tenants/{tenant_id}/deliveries:recover
      body: "*"
    - selector: ringback.v1.IngestService.GetRecovery
      get: /v1/tenants/{tenant_id}/recoveries/{id}
    - selector: ringback.v1.IngestService.ReplayDeliveries
      post: /v1/tenants/{tenant_id}/endpoints/{id}:replay
      body: "*"
    - selector: ringback.v1.IngestService.GetReplay
      get: /v1/tenants/{tenant_id}/replays/{id}
    - selector: ringback.v1.IngestService.DeletePayload
      delete: /v1/tenants/{tenant_id}/events/{id}/payload
    - selector: ringback.v1.IngestService.DeleteResponse
      delete: /v1/tenants/{tenant_id}/deliveries/{id}/attempts/{attempt_id}/response

    - selector: ringback.v1.AdminService.CreateTenant
      post: /v1/tenants
      body: tenant
    - selector: ringback.v1.AdminService.GetTenant
      get: /v1/tenants/{tenant_id}
    - selector: ringback.v1.AdminService.LookupTenant
      get: /v1/tenants:lookup
    - selector: ringback.v1.AdminService.ListTenants
      get: /v1/tenants
    - selector: ringback.v1.AdminService.UpdateTenant
      patch: /v1/tenants/{tenant_id}
      body: tenant
    - selector: ringback.v1.AdminService.DeleteTenant
      delete: /v1/tenants/{tenant_id}
    - selector: ringback.v1.AdminService.CreateKey
      post: /v1/tenants/{tenant_id}/keys
      body: key
    - selector: ringback.v1.AdminService.ListKeys
      get: /v1/tenants/{tenant_id}/keys
    - selector: ringback.v1.AdminService.DeleteKey
      delete: /v1/tenants/{tenant_id}/keys/{id}
    - selector: ringback.v1.AdminService.CreateEndpoint
      post: /v1/tenants/{tenant_id}/endpoints
      body: endpoint
    - selector: ringback.v1.AdminService.GetEndpoint
      get: /v1/tenants/{tenant_id}/endpoints/{id}
    - selector: ringback.v1.AdminService.ListEndpoints
      get: /v1/tenants/{tenant_id}/endpoints
    - selector: ringback.v1.AdminService.UpdateEndpoint
      patch: /v1/tenants/{tenant_id}/endpoints/{id}
      body: endpoint
    - selector: ringback.v1.AdminService.DeleteEndpoint
      delete: /v1/tenants/{tenant_id}/endpoints/{id}
    - selector: ringback.v1.AdminService.PauseEndpoint
      post: /v1/tenants/{tenant_id}/endpoints/{id}:pause
      body: "*"
    - selector: ringback.v1.AdminService.ResumeEndpoint
      post: /v1/tenants/{tenant_id}/endpoints/{id}:resume
      body: "*"
    - selector: ringback.v1.AdminService.RotateSecret
      post: /v1/tenants/{tenant_id}/endpoints/{id}:rotateSecret
      body: "*"
    - selector: ringback.v1.AdminService.TestTransform
      post: /v1/tenants/{tenant_id}/endpoints/{id}:testTransform
      body: "*"
    - selector: ringback.v1.AdminService.TestEndpoint
      post: /v1/tenants/{tenant_id}/endpoints/{id}:test
      body: "*"
    - selector: ringback.v1.AdminService.PutEventType
      put: /v1/event-types/{name}
      body: event_type
    - selector: ringback.v1.AdminService.GetEventType
      get: /v1/event-types/{name}
    - selector: ringback.v1.AdminService.ListEventTypes
      get: /v1/event-types
    - selector: ringback.v1.AdminService.DeleteEventType
      delete: /v1/event-types/{name}
    - selector: ringback.v1.AdminService.ListChanges
      get: /v1/tenants/{tenant_id}/changes
    - selector: ringback.v1.AdminService.CreateBackup # By hand.
      post: /v1/backups
    - selector: ringback.v1.AdminService.CreateConsoleLink
      post: /v1/tenants/{tenant_id}/console-links
      body: "*"
    - selector: ringback.v1.AdminService.CreateSession
      post: /v1/sessions
      body: "*"
    - selector: ringback.v1.AdminService.DeleteSession
      delete: /v1/sessions/current
    - selector: ringback.v1.AdminService.GetCaller
      get: /v1/caller

    - selector: ringback.v1.QueryService.ListDeliveries
      get: /v1/tenants/{tenant_id}/deliveries
    - selector: ringback.v1.QueryService.GetDelivery
      get: /v1/tenants/{tenant_id}/deliveries/{id}
    - selector: ringback.v1.QueryService.ListAttempts
      get: /v1/tenants/{tenant_id}/deliveries/{id}/attempts
    - selector: ringback.v1.QueryService.ListEndpointAttempts
      get: /v1/tenants/{tenant_id}/endpoints/{id}/attempts
    - selector: ringback.v1.QueryService.PreviewRequest
      get: /v1/tenants/{tenant_id}/deliveries/{id}/request
    - selector: ringback.v1.QueryService.ListEvents
      get: /v1/tenants/{tenant_id}/events
    - selector: ringback.v1.QueryService.ExplainEvent
      get: /v1/tenants/{tenant_id}/events/{id}/matches
    - selector: ringback.v1.QueryService.GetEvent
      get: /v1/tenants/{tenant_id}/events/{id}
    - selector: ringback.v1.QueryService.GetPayload # By hand.
      get: /v1/tenants/{tenant_id}/events/{id}/payload
    - selector: ringback.v1.QueryService.GetEndpointStats
      get: /v1/tenants/{tenant_id}/endpoints/{id}/stats
    - selector: ringback.v1.QueryService.GetEndpointCounts
      get: /v1/tenants/{tenant_id}/endpoints/{id}/counts
    - selector: ringback.v1.QueryService.GetTenantStats
      get: /v1/tenants/{tenant_id}/stats
    - selector: ringback.v1.QueryService.ListTenantStats
      get: /v1/tenant-stats
    - selector: ringback.v1.QueryService.WatchAttempts # By hand.
      get: /v1/tenants/{tenant_id}/attempts:watch
    - selector: ringback.v1.QueryService.GetStatus
      get: /v1/status
