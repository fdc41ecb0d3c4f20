version: v2
plugins:
  - local: bin/tools/protoc-gen-go
    out: .
    opt: module=github.com/ringback-dev/ringback
  - local: bin/tools/protoc-gen-go-grpc
    out: .
    opt: module=github.com/ringback-dev/ringback
