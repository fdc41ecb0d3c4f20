package security

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// svixRoutes reads the routes from the package's own table, so that new ones are tested too.
func svixRoutes(t *testing.T) [][]string {
	source, err := os.ReadFile(filepath.Join(harness.Root(t), "services", "gateway", "svix", "svix.go"))
	require.NoError(t, err)
	routes := regexp.MustCompile(`"([A-Z]+) (/[-/{}\w]*)":`).FindAllStringSubmatch(string(source), -1)
	require.Len(t, routes, 43)
	return routes
}

// svixRule lists the callers that may use a route. Like rules, it is written from the documentation.
func svixRule(method, path string) string {
	const managers, readers = "admin manage session", "admin manage session read viewer"
	switch route := method + " " + path; {
	case route == "POST /auth/logout":
		return "session viewer"
	case strings.HasPrefix(path, "/auth/"):
		return "admin manage"
	case route == "POST /app/{app}/msg":
		return "admin publish"
	case route == "GET /app/{app}":
		return readers + " publish hooks poll"
	case strings.HasPrefix(route, "GET /event-type"):
		return readers + " other"
	case route == "GET /app", strings.HasSuffix(path, "/send-example"): // That needs both `read` and `publish`.
		return "admin"
	case strings.HasSuffix(path, "/secret"):
		return managers
	case method == http.MethodGet:
		return readers
	case strings.Contains(path, "/endpoint"):
		return managers
	}
	return "admin"
}

func testEverySvixRoute(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	all := callers(t, sys, tenant)
	tenant.Endpoint(&pb.Endpoint{Id: "main", Url: receiver.URL})
	published := tenant.Publish(&pb.Event{Reference: "order-1"})
	tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
	var attempts struct{ Data []struct{ ID string } }
	listed := sys.Admin.REST(t, "GET", "/api/v1/app/"+tenant.ID+"/attempt/endpoint/main", "")
	require.NoError(t, json.Unmarshal(listed.Body, &attempts))
	sys.Admin.REST(t, "PUT", "/v1/event-types/"+tenant.ID, "{}")
	ids := strings.NewReplacer("{app}", tenant.ID, "{endpoint}", "main", "{msg}", "order-1", "{name}", tenant.ID,
		"{attempt}", attempts.Data[0].ID)
	// This body is valid for every route, so that only the credentials decide.
	body := fmt.Sprintf(`{"name": "new-%s", "description": "", "url": %q, "headers": {}, "since": %q, `+
		`"eventType": "svix.ping", "payload": {}}`, tenant.ID, receiver.URL, time.Now().Add(-time.Hour).Format(time.RFC3339))

	for n, route := range svixRoutes(t) {
		method, allowed := route[1], strings.Fields(svixRule(route[1], route[2]))
		clients := all
		if route[2] == "/auth/logout" {
			clients = callers(t, sys, tenant)
		}
		for who, client := range clients {
			mayUse := slices.Contains(allowed, who)
			if mayUse && method == http.MethodDelete {
				continue // The later routes need the resource. test/svix deletes each kind.
			}
			response := client.REST(t, method, "/api/v1"+ids.Replace(route[2]), body, "Idempotency-Key", fmt.Sprint(n))
			failure := fmt.Sprintf("%s %s as %s: %d %s", method, route[2], who, response.Status, response.Body)
			require.Equal(t, mayUse, response.Status < 300, failure)
			hidden := who == "other" && response.Status == http.StatusNotFound
			require.True(t, mayUse || hidden || isRejected(response), failure)
		}
	}
}
