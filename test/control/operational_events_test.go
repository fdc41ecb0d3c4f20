package control

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// An operator is a tenant that receives the operational events.
type operator struct {
	*harness.Tenant
	receiver *harness.Receiver
	verifier *standardwebhooks.Webhook
}

// received returns the types, without their prefix, of the operational events received about a tenant.
func (o operator) received(t *testing.T, about *harness.Tenant) (types []string) {
	for _, request := range o.receiver.Requests() {
		require.NoError(t, o.verifier.Verify(request.Body, request.Header))
		require.NotContains(t, string(request.Body), "private")
		var operational struct {
			Type string
			Data struct {
				TenantID   string `json:"tenant_id"`
				EndpointID string `json:"endpoint_id"`
			}
		}
		require.NoError(t, json.Unmarshal(request.Body, &operational))
		if operational.Data.TenantID == about.ID {
			require.NotEmpty(t, operational.Data.EndpointID)
			types = append(types, strings.TrimPrefix(operational.Type, "ringback."))
		}
	}
	return types
}

func (o operator) await(t *testing.T, about *harness.Tenant, want ...string) {
	t.Helper()
	harness.Await(t, func() bool { return len(o.received(t, about)) >= len(want) }, "the operator has not received %v",
		want)
	require.ElementsMatch(t, want, o.received(t, about))
}

func TestOperationalEvents(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Dispatcher, 2), harness.Set("failing-after", "300ms"),
		harness.Set("disable-after", "2s"))
	o := operator{Tenant: sys.NamedTenant(t, "_operator"), receiver: harness.NewReceiver(t)}
	var err error
	o.verifier, err = standardwebhooks.NewWebhook(o.Endpoint(&pb.Endpoint{Url: o.receiver.URL}).GetSecret())
	require.NoError(t, err)
	// This endpoint always fails. If its failures caused operational events, each would cause another.
	o.Endpoint(&pb.Endpoint{
		Url: harness.NewReceiver(t, harness.Status(500)).URL, Profile: pb.Profile_PROFILE_DPS, Policy: harness.Retries(),
	})
	failing := func(
		t *testing.T, profile pb.Profile, policy *pb.Policy, status int,
	) (*harness.Tenant, *pb.Endpoint, *harness.Receiver) {
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Body(status, "a private answer"))
		endpoint := tenant.Endpoint(&pb.Endpoint{
			Url: receiver.URL + "/?token=private", Profile: profile, Policy: policy,
			Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "a-private-token"}},
		})
		tenant.Send(`"a private payload"`)
		return tenant, endpoint, receiver
	}

	all := map[string]func(*testing.T){
		"expired": func(t *testing.T) {
			tenant, _, _ := failing(t, pb.Profile_PROFILE_STANDARD, harness.Retries(), 500)
			o.await(t, tenant, "delivery.expired")
		},
		"gone": func(t *testing.T) {
			tenant, _, _ := failing(t, pb.Profile_PROFILE_STANDARD, nil, 410)
			o.await(t, tenant, "delivery.shelved", "endpoint.disabled")
		},
		"standard is disabled by nothing but failure": func(t *testing.T) {
			tenant, endpoint, receiver := failing(t, pb.Profile_PROFILE_STANDARD, frequentRetries(), 500)
			o.await(t, tenant, "endpoint.failing", "endpoint.disabled")
			require.Equal(t, pb.EndpointState_ENDPOINT_STATE_DISABLED, get(t, tenant, endpoint).GetState())
			tenant.AwaitCount(harness.Pending, 1)

			receiver.SetResponses(harness.Status(200))
			tenant.Resume(endpoint.GetId())
			tenant.AwaitCount(harness.Delivered, 1)
			o.await(t, tenant, "endpoint.failing", "endpoint.disabled", "endpoint.recovered")
		},
	}
	for _, profile := range []pb.Profile{
		pb.Profile_PROFILE_DPS, pb.Profile_PROFILE_CROSSREF, pb.Profile_PROFILE_ORCID, pb.Profile_PROFILE_NOTIFY,
	} {
		all[profile.String()+" is not"] = func(t *testing.T) {
			tenant, endpoint, receiver := failing(t, profile, frequentRetries(), 502)
			o.await(t, tenant, "endpoint.failing")
			since := get(t, tenant, endpoint).GetFailingSince().AsTime()
			harness.Await(t, func() bool {
				requests := receiver.Requests()
				return requests[len(requests)-2].At.Sub(since) > 2*time.Second
			}, "the retries have stopped")

			receiver.SetResponses(harness.Status(200))
			o.await(t, tenant, "endpoint.failing", "endpoint.recovered")
			require.Nil(t, get(t, tenant, endpoint).GetFailingSince())
		}
	}
	t.Run("reported", func(t *testing.T) {
		for name, test := range all {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t)
			})
		}
	})

	sys.AwaitIdle(t)
	require.Empty(t, o.received(t, o.Tenant))
	require.Len(t, o.Deliveries(nil), 2*o.receiver.Count())
}
