// Package profiles checks that the binary behaves as the receivers and clients of each wire profile expect.
package profiles

import (
	"encoding/json"
	"maps"
	"net/url"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const (
	standard = pb.Profile_PROFILE_STANDARD
	dps      = pb.Profile_PROFILE_DPS
	crossref = pb.Profile_PROFILE_CROSSREF
	orcid    = pb.Profile_PROFILE_ORCID
	notify   = pb.Profile_PROFILE_NOTIFY

	day         = 24 * time.Hour
	notifyToken = "ten-or-more-characters"
)

func allProfiles() []pb.Profile { return []pb.Profile{standard, dps, crossref, orcid, notify} }

// up starts a system in which no host name resolves, unless the options set another DNS server.
func up(t *testing.T, options ...harness.Option) *harness.System {
	t.Helper()
	return harness.Up(t, append([]harness.Option{harness.Set("dns-server", harness.NewDNS(t).Addr)}, options...)...)
}

// endpointOf returns an endpoint with the profile's retry plan, no coalescing window, and a timeout that is long enough
// for a busy machine.
func endpointOf(profile pb.Profile, url string) *pb.Endpoint {
	endpoint := &pb.Endpoint{
		Url: url, Profile: profile, Policy: &pb.Policy{
			Timeout: durationpb.New(time.Minute), CoalesceWindow: durationpb.New(0),
		},
	}
	if profile == notify {
		endpoint.Auth = &pb.Auth{Method: &pb.Auth_Bearer{Bearer: notifyToken}}
	}
	return endpoint
}

// sendTo creates the endpoint, publishes a JSON event only to it, and returns the delivery's id.
func sendTo(tenant *harness.Tenant, endpoint *pb.Endpoint) string {
	return tenant.Publish(&pb.Event{
		Body: []byte(`{}`), EndpointIds: []string{tenant.Endpoint(endpoint).GetId()},
	}).GetDeliveryIds()[0]
}

func update(
	t *testing.T, sys *harness.System, tenant *harness.Tenant, id string, values *pb.Endpoint, fields ...string,
) {
	t.Helper()
	_, err := sys.Admin.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
		TenantId: tenant.ID, Id: id, Endpoint: values, UpdateMask: &fieldmaskpb.FieldMask{Paths: fields},
	})
	require.NoError(t, err)
}

func endpoints(t *testing.T, tenant *harness.Tenant) []*pb.Endpoint {
	t.Helper()
	page, err := tenant.API.ListEndpoints(t.Context(), &pb.ListEndpointsRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	return page.GetEndpoints()
}

func attempted(d *pb.Delivery) bool { return d.GetAttemptCount() > 0 }

func durations(list ...time.Duration) []*durationpb.Duration {
	var out []*durationpb.Duration
	for _, d := range list {
		out = append(out, durationpb.New(d))
	}
	return out
}

// form builds form values from alternating names and values.
func form(pairs ...string) url.Values {
	values := url.Values{}
	for pair := range slices.Chunk(pairs, 2) {
		values.Set(pair[0], pair[1])
	}
	return values
}

func post(t *testing.T, client *harness.Client, path string, values url.Values) harness.Response {
	t.Helper()
	return client.REST(t, "POST", path, values.Encode(), "Content-Type", "application/x-www-form-urlencoded")
}

func decode[T any](t *testing.T, data []byte) (value T) {
	t.Helper()
	require.NoError(t, json.Unmarshal(data, &value), "%s", data)
	return value
}

func keysOf(object map[string]any) []string { return slices.Sorted(maps.Keys(object)) }

// curl runs the curl program and returns its output.
func curl(t *testing.T, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "curl", append([]string{"-sS"}, args...)...)
	cmd.Env = harness.Environ(t.TempDir())
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}
