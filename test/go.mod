module github.com/ringback-dev/ringback/test

go 1.26.0

require (
	github.com/ringback-dev/ringback v0.0.0
	github.com/stretchr/testify v1.12.1
	google.golang.org/grpc v1.85.0
	google.golang.org/protobuf v1.36.12
)

require github.com/standard-webhooks/standard-webhooks/libraries v1.3.0 // indirect

replace github.com/ringback-dev/ringback => ../
