// Package console is the web console. It is a gRPC client and keeps no state, so any replica can serve any request.
package console

import (
	"log/slog"
	"net/http"

	"google.golang.org/grpc"
)

// Config is what the console needs.
type Config struct {
	Ingest, Query grpc.ClientConnInterface
	PublicURL     string // Where browsers find the gateway.
	Logger        *slog.Logger
}

// New is the handler of `/` and of everything below `/console/`.
func New(Config) http.Handler { return http.NewServeMux() }
