package profiles

import (
	"crypto/tls"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestResponses(t *testing.T) {
	t.Parallel()
	up(t).RunSubtests(t, timeouts, defaultPolicies, statuses, failuresAreRetried, retryAfter, plansEnd)
}

// defaults returns the documented default policy of a profile. Package profile's unit tests run each plan to its end.
func defaults(profile pb.Profile) *pb.Policy {
	const m, h = time.Minute, time.Hour
	policy := func(timeout time.Duration, jitter float64, expiry time.Duration, delays ...time.Duration) *pb.Policy {
		return &pb.Policy{
			Timeout: durationpb.New(timeout * time.Second), RetryDelays: durations(delays...), Jitter: &jitter,
			RepeatLastDelay: new(expiry > 0), ExpireAfter: durationpb.New(expiry), CoalesceWindow: durationpb.New(0),
			MaxAttempts: new(int32(0)), MaxInFlight: new(int32(32)), RatePerSecond: new(0.0), Ordered: new(false),
		}
	}
	all := map[pb.Profile]*pb.Policy{
		standard: policy(15, 0.1, 0, 5*time.Second, 5*m, 30*m, 2*h, 5*h, 10*h, 14*h, 20*h, 24*h),
		dps:      policy(10, 0.1, 5*day, 30*time.Second, m, 2*m, 4*m, 8*m, 16*m, 32*m, h, 2*h, 4*h, 8*h, 16*h, 24*h),
		crossref: policy(20, 3.0/7, 7*day, 7*m),
		orcid:    policy(20, 0, 0, 10*m, 20*m, 40*m, 80*m, 160*m, 320*m, 640*m, 1280*m, 2560*m, 5120*m),
		notify:   policy(5, 0, 0, 5*m, 5*m, 5*m, 5*m, 5*m),
	}
	all[orcid].CoalesceWindow = durationpb.New(5 * m)
	return all[profile]
}

func defaultPolicies(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	for _, profile := range allProfiles() {
		endpoint := endpointOf(profile, receiver.URL)
		endpoint.Policy = nil
		created := tenant.Endpoint(endpoint)
		require.True(t, proto.Equal(defaults(profile), created.GetEffectivePolicy()), "%v has %v", profile,
			created.GetEffectivePolicy())
		require.Equal(t, profile == standard || profile == dps, created.GetSecret() != "",
			"whether %v has a secret", profile)
	}
	require.Equal(t, standard, tenant.Endpoint(&pb.Endpoint{Url: receiver.URL}).GetProfile())
}

// delayOf returns the time between a pending delivery's last attempt and its next.
func delayOf(d *pb.Delivery) time.Duration {
	ended := d.GetLastAttempt().GetStartedAt().AsTime().Add(d.GetLastAttempt().GetDuration().AsDuration())
	return d.GetNextAttemptAt().AsTime().Sub(ended)
}

// rounding is the tolerance for times read from the history.
const rounding = 5 * time.Millisecond

func requirePlannedRetry(t *testing.T, profile pb.Profile, d *pb.Delivery) {
	t.Helper()
	require.Equal(t, harness.Pending, d.GetState(), "%v: %v", profile, d)
	planned := defaults(profile).GetRetryDelays()[d.GetAttemptCount()-1].AsDuration()
	require.GreaterOrEqual(t, delayOf(d), planned-rounding, "%v: %v", profile, d)
	require.LessOrEqual(t, delayOf(d), time.Duration(float64(planned)*(1+defaults(profile).GetJitter()))+rounding,
		"%v: %v", profile, d)
}

// respondFromQuery responds with the status and headers that the request's query string specifies.
func respondFromQuery(w http.ResponseWriter, r *http.Request) {
	maps.Copy(w.Header(), r.URL.Query())
	status, _ := strconv.Atoi(r.URL.Query().Get("Status"))
	w.WriteHeader(status)
}

func statuses(t *testing.T, sys *harness.System) {
	success := []int{200, 201, 202, 204, 299}
	all := slices.Concat(success, []int{301, 302, 307, 308, 400, 401, 404, 408, 410, 429, 500, 502, 503})
	receiver, elsewhere := harness.NewReceiver(t, respondFromQuery), harness.NewReceiver(t)
	for profile, want := range map[pb.Profile]struct{ delivered, shelved []int }{
		standard: {success, []int{410}},
		dps:      {success, nil},
		crossref: {[]int{200}, []int{500}},
		orcid:    {success, nil},
		notify:   {success, []int{301, 302, 307, 308, 400, 401, 404, 408, 410}},
	} {
		tenant := sys.Tenant(t)
		for _, status := range all {
			endpoint := endpointOf(profile,
				receiver.URL+"?"+form("Status", strconv.Itoa(status), "Location", elsewhere.URL).Encode())
			endpoint.Id = strconv.Itoa(status)
			tenant.Endpoint(endpoint)
		}
		ids := tenant.Publish(&pb.Event{Body: []byte(`{}`)}).GetDeliveryIds()
		require.Len(t, ids, len(all))
		for _, id := range ids {
			d := tenant.AwaitDelivery(id, attempted)
			status := int(d.GetLastAttempt().GetStatusCode())
			require.Equal(t, d.GetEndpointId(), strconv.Itoa(status))
			switch {
			case slices.Contains(want.delivered, status):
				require.Equal(t, harness.Delivered, d.GetState(), "%v, %d", profile, status)
			case slices.Contains(want.shelved, status):
				require.Equal(t, harness.Shelved, d.GetState(), "%v, %d", profile, status)
			default:
				requirePlannedRetry(t, profile, d)
			}
		}
		for _, endpoint := range endpoints(t, tenant) {
			disabled := endpoint.GetState() == pb.EndpointState_ENDPOINT_STATE_DISABLED
			require.Equal(t, profile == standard && endpoint.GetId() == "410", disabled, "%v, %s", profile,
				endpoint.GetId())
		}
	}
	require.Zero(t, elsewhere.Count(), "a redirect was followed")
}

func timeouts(t *testing.T, sys *harness.System) {
	tenant, receiver, ids := sys.Tenant(t), harness.NewReceiver(t, harness.Hang()), map[pb.Profile]string{}
	for _, profile := range allProfiles() {
		endpoint := endpointOf(profile, receiver.URL)
		endpoint.Policy.Timeout = nil
		ids[profile] = sendTo(tenant, endpoint)
	}
	for profile, id := range ids {
		d, timeout := tenant.AwaitDelivery(id, attempted), defaults(profile).GetTimeout().AsDuration()
		require.Equal(t, pb.ErrorKind_ERROR_KIND_TIMEOUT, d.GetLastAttempt().GetError().GetKind(), profile)
		require.Contains(t, d.GetLastAttempt().GetError().GetMessage(), fmt.Sprint("timeout of ", timeout))
		require.GreaterOrEqual(t, d.GetLastAttempt().GetDuration().AsDuration(), timeout-rounding)
		requirePlannedRetry(t, profile, d)
	}
}

func failuresAreRetried(t *testing.T, sys *harness.System) {
	aborting := harness.NewReceiver(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	withTLS := func(certificate harness.Certificate, newest uint16) *harness.Receiver {
		return harness.NewCustomReceiver(t, func(server *httptest.Server) {
			server.TLS = &tls.Config{
				Certificates: []tls.Certificate{certificate.TLS}, MinVersion: tls.VersionTLS10, MaxVersion: newest,
			}
		})
	}
	failures := map[string]pb.ErrorKind{
		"http://" + harness.Addr(t): pb.ErrorKind_ERROR_KIND_REFUSED,
		"https://nowhere.test":      pb.ErrorKind_ERROR_KIND_DNS,

		aborting.URL: pb.ErrorKind_ERROR_KIND_CONNECTION,

		withTLS(harness.NewCA(t).Issue(t), 0).URL:      pb.ErrorKind_ERROR_KIND_TLS,
		withTLS(sys.CA.Issue(t, "other.test"), 0).URL:  pb.ErrorKind_ERROR_KIND_TLS,
		withTLS(sys.CA.Issue(t), tls.VersionTLS11).URL: pb.ErrorKind_ERROR_KIND_TLS,
	}
	oldest := withTLS(sys.CA.Issue(t), tls.VersionTLS12)
	for _, profile := range allProfiles() {
		tenant, kinds := sys.Tenant(t), map[string]pb.ErrorKind{}
		for url, kind := range failures {
			kinds[sendTo(tenant, endpointOf(profile, url))] = kind
		}
		for id, kind := range kinds {
			d := tenant.AwaitDelivery(id, attempted)
			require.Equal(t, kind, d.GetLastAttempt().GetError().GetKind(), "%v: %v", profile, d)
			requirePlannedRetry(t, profile, d)
		}
		tenant.AwaitState(sendTo(tenant, endpointOf(profile, oldest.URL)), harness.Delivered)
	}
}

func retryAfter(t *testing.T, sys *harness.System) {
	receiver, date := harness.NewReceiver(t, respondFromQuery), time.Now().Add(20*time.Minute).Truncate(time.Second)
	for _, profile := range allProfiles() {
		tenant := sys.Tenant(t)
		after := func(status, wait string) *pb.Delivery {
			return tenant.AwaitDelivery(sendTo(tenant,
				endpointOf(profile, receiver.URL+"?"+form("Status", status, "Retry-After", wait).Encode())), attempted)
		}
		requirePlannedRetry(t, profile, after("502", "3600"))
		requirePlannedRetry(t, profile, after("429", "1"))
		seconds, dated, endless := after("429", "1200"), after("503", date.UTC().Format(http.TimeFormat)),
			after("503", "99999999")
		if profile == crossref {
			for _, d := range []*pb.Delivery{seconds, dated, endless} {
				requirePlannedRetry(t, profile, d)
			}
			continue
		}
		require.InDelta(t, 20*time.Minute, delayOf(seconds), float64(rounding), profile)
		require.WithinRange(t, dated.GetNextAttemptAt().AsTime(), date.Add(-time.Second),
			date.Add(time.Minute), profile)
		// The plan ends after its delays and their jitter, or at its expiry. Each attempt adds up to its timeout.
		policy := defaults(profile)
		length := policy.GetExpireAfter().AsDuration()
		if length == 0 {
			timeout := endpointOf(profile, "").GetPolicy().GetTimeout().AsDuration()
			length = timeout
			for _, delay := range policy.GetRetryDelays() {
				length += time.Duration(float64(delay.AsDuration())*(1+policy.GetJitter())) + timeout
			}
		}
		require.WithinDuration(t, endless.GetCreatedAt().AsTime().Add(length), endless.GetNextAttemptAt().AsTime(),
			time.Minute, profile)
	}
}

// plansEnd checks that each profile's retry plan ends, by running out of attempts or time. It shortens the delays.
func plansEnd(t *testing.T, sys *harness.System) {
	tenant, receiver, ids := sys.Tenant(t), harness.NewReceiver(t, harness.Status(503)), map[pb.Profile]string{}
	for _, profile := range allProfiles() {
		endpoint := endpointOf(profile, receiver.URL)
		endpoint.Policy.RetryDelays = durations(time.Millisecond, time.Millisecond)
		if expiry := defaults(profile).GetExpireAfter().AsDuration(); expiry > 0 {
			endpoint.Policy.RetryDelays = durations(time.Millisecond, expiry)
		}
		ids[profile] = sendTo(tenant, endpoint)
	}
	for profile, id := range ids {
		d := tenant.AwaitState(id, harness.Expired)
		if profile == dps || profile == crossref {
			require.EqualValues(t, 2, d.GetAttemptCount(), profile)
			require.Contains(t, d.GetStateReason(), "time", profile)
		} else {
			require.EqualValues(t, 3, d.GetAttemptCount(), profile)
			require.Contains(t, d.GetStateReason(), "attempt", profile)
		}
	}
}

func TestSettings(t *testing.T) {
	t.Parallel()
	up(t, harness.Set("allow-net", ""), harness.Config("profiles:\n  orcid:\n    retry_delays: [10m, 20m, 30m]\n")).
		RunSubtests(t, schemesOutsideAllowedRanges, configChangesAProfilesDefaults)
}

func schemesOutsideAllowedRanges(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for _, profile := range allProfiles() {
		tenant.Endpoint(endpointOf(profile, "https://receiver.test/"))
		_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
			TenantId: tenant.ID, Endpoint: endpointOf(profile, "http://receiver.test/"),
		})
		if profile == crossref || profile == orcid {
			require.NoError(t, err)
		} else {
			harness.RequireCode(t, err, codes.InvalidArgument, "url", "HTTPS")
		}
	}
}

func configChangesAProfilesDefaults(t *testing.T, sys *harness.System) {
	want := defaults(orcid)
	want.RetryDelays = durations(10*time.Minute, 20*time.Minute, 30*time.Minute)
	got := sys.Tenant(t).Endpoint(&pb.Endpoint{Url: "https://receiver.test/", Profile: orcid}).GetEffectivePolicy()
	require.True(t, proto.Equal(want, got), "%v", got)
}
