package svix

import (
	"context"
	"net/http"
	"time"

	"google.golang.org/grpc/health/grpc_health_v1"
)

const healthTimeout = 5 * time.Second

// health reports whether the two services behind the gateway are serving.
func (c *call) health() (response, error) {
	ctx, cancel := context.WithTimeout(c.ctx, healthTimeout)
	defer cancel()
	type component struct {
		Status string `json:"status"`
	}
	result, report := http.StatusOK, map[string]component{}
	for name, client := range map[string]grpc_health_v1.HealthClient{"ingest": c.ingestHealth, "query": c.queryHealth} {
		report[name] = component{"ok"}
		checked, err := client.Check(ctx, &grpc_health_v1.HealthCheckRequest{})
		if err != nil || checked.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
			result, report[name] = http.StatusServiceUnavailable, component{"error"}
		}
	}
	return reply(result, report)
}
