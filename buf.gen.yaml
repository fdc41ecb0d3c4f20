version: v2
plugins:
  - local: bin/tools/protoc-gen-go
    out: .
    opt: module=github.com/ringback-dev/ringback
  - local: bin/tools/protoc-gen-go-grpc
    out: .
    opt: module=github.com/ringback-dev/ringback
  - local: bin/tools/protoc-gen-grpc-gateway
    out: services/gateway/internal/rest
    opt:
      - module=github.com/ringback-dev/ringback/proto/ringback/v1
      - grpc_api_configuration=proto/rest.yaml
      - standalone=true
    strategy: all
  - local: [go, run, ./proto/openapi/protoc-gen-ringback-openapi]
    out: proto/openapi
    opt:
      - grpc_api_configuration=proto/rest.yaml
      - allow_merge=true
      - merge_file_name=ringback
      - json_names_for_fields=false
      - openapi_naming_strategy=simple
      - simple_operation_ids=true
      - disable_service_tags=true
      - disable_default_errors=true
      - omit_enum_default_value=true
    strategy: all
    exclude_types: [ringback.stored.v1]
