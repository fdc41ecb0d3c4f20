package cli_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func startListening(t *testing.T, args ...string) (listener *harness.Process, url string) {
	t.Helper()
	listener = newShell(t).start(append([]string{"listen", "--addr", "127.0.0.1:0"}, args...)...)
	listener.AwaitLog(t, "Ctrl-C stops")
	return listener, find(t, `http://[\d.:]+/`, listener.Log())
}

func listenVerifies(t *testing.T, sys *harness.System) {
	const secret = "whsec_YSBzZWNyZXQgdGhhdCBvbmx5IHRlc3RzIGtub3cgb2Y="
	listener, url := startListening(t, "--secret", "@"+harness.WriteFile(t, "secret.txt", secret+"\n"))
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: url + "right", Secret: secret, EventTypes: []string{"right"}})
	tenant.Endpoint(&pb.Endpoint{Url: url + "wrong", EventTypes: []string{"wrong"}, Policy: harness.Retries()})

	right := tenant.Publish(&pb.Event{Type: "right", Body: []byte(`{"total":120}`)}).GetDeliveryIds()[0]
	tenant.AwaitState(right, harness.Delivered)
	wrong := tenant.AwaitAttempts(tenant.Publish(&pb.Event{Type: "wrong"}).GetDeliveryIds()[0], 1)[0]
	require.Equal(t, "no signature matches the secret", string(wrong.GetResponseBody()))
	has(t, listener.Log(), "POST /right  standard  answered 200", right, `"data":{"total":120}`,
		"✓ the signature is right",
		"POST /wrong  standard  answered 400", "✗ no signature matches the secret")
	listener.Stop(t)
}

func listenDetectsProfiles(t *testing.T, sys *harness.System) {
	listener, url := startListening(t, "--headers")
	tenant := sys.Tenant(t)
	const orcid = "0000-0002-1825-0097"
	for _, c := range []struct {
		endpoint *pb.Endpoint
		want     []string
	}{
		{
			&pb.Endpoint{Id: "dps", Profile: pb.Profile_PROFILE_DPS},
			[]string{"/dps  standard", "? the signature is not verified: give --secret"},
		},
		{&pb.Endpoint{Id: "svix", Profile: pb.Profile_PROFILE_SVIX}, []string{"/svix  svix", "svix-id: msg_"}},
		{
			&pb.Endpoint{Id: "crossref", Profile: pb.Profile_PROFILE_CROSSREF},
			[]string{"/crossref  crossref", "crossref-retrieve-url:", "✓ the headers are complete"},
		},
		{
			&pb.Endpoint{Id: "orcid", Profile: pb.Profile_PROFILE_ORCID, Subjects: []string{orcid}},
			[]string{"/orcid  orcid", "✓ it is an empty POST"},
		},
		{
			&pb.Endpoint{
				Id: "notify", Profile: pb.Profile_PROFILE_NOTIFY,
				Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "a-long-token"}},
			},
			[]string{"/notify  notify", "authorization: Bearer ********", "✓ the body is JSON"},
		},
	} {
		c.endpoint.Url, c.endpoint.Policy = url+c.endpoint.GetId(), &pb.Policy{CoalesceWindow: durationpb.New(0)}
		tenant.Endpoint(c.endpoint)
		event := &pb.Event{Body: []byte("{}"), Subjects: []string{orcid}, EndpointIds: []string{c.endpoint.GetId()}}
		tenant.AwaitState(tenant.Publish(event).GetDeliveryIds()[0], harness.Delivered)
		has(t, listener.Log(), c.want...)
	}
	require.NotContains(t, listener.Log(), "✗")
}

func listenFailsAndIsSlow(t *testing.T, sys *harness.System) {
	const delay = 200 * time.Millisecond
	listener, url := startListening(t, "--fail", "2", "--status", "503", "--delay", delay.String(), "--json")
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: url, Policy: harness.Retries(time.Millisecond, time.Millisecond)})

	for i, attempt := range tenant.AwaitAttempts(tenant.Send("{}"), 3) {
		require.Equal(t, []int32{503, 503, 200}[i], attempt.GetStatusCode())
		require.GreaterOrEqual(t, attempt.GetDuration().AsDuration(), delay)
	}
	has(t, listener.Log(), `"failed":[],"status":503}`, `"status":503}`, `"status":200}`)
}
