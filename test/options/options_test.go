// Package options tests the ways in which an endpoint can receive its deliveries: transformed, batched, polled and
// ordered by subject. It also tests the headers of events, and the operational events about endpoints.
package options

import (
	"encoding/json"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestOptions(t *testing.T) {
	t.Parallel()
	harness.Up(t).RunSubtests(t,
		senselessCombinationsAreRefused, releasedClientsKeepTheOptions,
		transformReplacesTheEnvelope, transformFailureIsRecoverable, transformCannotSetOwnedHeaders,
		transformSeesOnlyItsSubjectsOfABroadcast, transformPreviews, transformRecipes,
		batchesShareARequest, batchesStayWithinTheSizeLimit, batchIDFollowsItsMembers, batchesKeepTheOrder,
		batchesWaitForAPausedEndpoint,
		stuckSubjectBlocksNoOther, subjectsAreFreedEarly, subjectsSurvivePauseAndRecovery, subjectsInBatches,
		pollingLeasesAndAcknowledges, pollingOverREST, pollersShareAnEndpoint, pollingWaitsForAnEvent,
		pollingEndsLikeOtherDeliveries, pollingCanBeTurnedOff,
		eventHeaders, tenantSubscribesToItsEndpoints, operatorAsksForChangesByName,
	)
}

// element is one event of a batch or of a poll over REST.
type element struct {
	ID, Type, Timestamp string
	Data                json.RawMessage
	Headers             map[string]string
}

func elementsOf(t *testing.T, body []byte) []element {
	t.Helper()
	var batch struct{ Events []element }
	require.NoError(t, json.Unmarshal(body, &batch), "%.200s", body)
	return batch.Events
}

func requireSigned(t *testing.T, endpoint *pb.Endpoint, request harness.Request) {
	t.Helper()
	verifier, err := standardwebhooks.NewWebhook(endpoint.GetSecret())
	require.NoError(t, err)
	require.NoError(t, verifier.Verify(request.Body, request.Header))
}

// send publishes an event that reaches one endpoint, and returns the id of the delivery.
func send(tenant *harness.Tenant, event *pb.Event) string {
	return tenant.Publish(event).GetDeliveryIds()[0]
}

func batched(policy *pb.Policy, maxEvents int32, maxWait time.Duration) *pb.Policy {
	policy.Batch = &pb.BatchPolicy{MaxEvents: maxEvents, MaxWait: durationpb.New(maxWait)}
	return policy
}

func bySubject(policy *pb.Policy) *pb.Policy {
	policy.Ordered, policy.OrderBy = new(true), pb.OrderBy_ORDER_BY_SUBJECT.Enum()
	return policy
}

func update(t *testing.T, tenant *harness.Tenant, id string, changes *pb.Endpoint, paths ...string) *pb.Endpoint {
	t.Helper()
	updated, err := tenant.API.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
		TenantId: tenant.ID, Id: id, Endpoint: changes, UpdateMask: &fieldmaskpb.FieldMask{Paths: paths},
	})
	require.NoError(t, err)
	return updated
}

func recoverAll(t *testing.T, tenant *harness.Tenant) {
	t.Helper()
	_, err := tenant.API.RecoverDeliveries(t.Context(), &pb.RecoverDeliveriesRequest{TenantId: tenant.ID})
	require.NoError(t, err)
}

// senselessCombinationsAreRefused publishes nothing, so its URL is not dialled.
func senselessCombinationsAreRefused(t *testing.T, sys *harness.System) {
	const url, transform = "https://receiver.test/", `{"body": body}`
	tenant := sys.Tenant(t)
	orcid, subject := pb.Profile_PROFILE_ORCID, pb.OrderBy_ORDER_BY_SUBJECT
	batch := func() *pb.Policy { return batched(&pb.Policy{}, 10, time.Second) }
	for reason, endpoint := range map[string]*pb.Endpoint{
		"url: cannot be combined with polling":            {Polling: true, Url: url},
		"headers: cannot be combined with polling":        {Polling: true, Headers: map[string]string{"A": "b"}},
		"transform: cannot be combined with polling":      {Polling: true, Transform: transform},
		"policy.batch: cannot be combined with polling":   {Polling: true, Policy: batch()},
		"policy.ordered: cannot be combined with polling": {Polling: true, Policy: &pb.Policy{Ordered: new(true)}},
		"polling: the crossref profile":                   {Polling: true, Profile: pb.Profile_PROFILE_CROSSREF},
		"cannot be sent with raw_body":                    {Url: url, RawBody: true, Policy: batch()},
		"cannot be combined with batches":                 {Url: url, Transform: transform, Policy: batch()},
		"raw_body has no effect":                          {Url: url, Transform: transform, RawBody: true},
		"transform: the orcid profile":                    {Url: url, Transform: transform, Profile: orcid},
		"policy.batch: the orcid profile":                 {Url: url, Policy: batch(), Profile: orcid},
		"must be from 1 to 1000":                          {Url: url, Policy: batched(&pb.Policy{}, 1001, 0)},
		"must be from 0 to 60s":                           {Url: url, Policy: batched(&pb.Policy{}, 2, time.Hour)},
		"set policy.ordered as well":                      {Url: url, Policy: &pb.Policy{OrderBy: &subject}},
		"undeclared reference to 'secret'":                {Url: url, Transform: `{"body": secret}`},
		`has the key "url"`:                               {Url: url, Transform: `{"body": 1, "url": "https://other.test"}`},
	} {
		_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: endpoint})
		harness.RequireCode(t, err, codes.InvalidArgument, reason)
	}
}

func releasedClientsKeepTheOptions(t *testing.T, sys *harness.System) {
	const url = "https://receiver.test/"
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "a", Url: url, Policy: bySubject(batched(&pb.Policy{}, 7, time.Second))})
	tenant.Endpoint(&pb.Endpoint{Id: "b", Url: url, Transform: `{"body": 1}`})
	tenant.Endpoint(&pb.Endpoint{Id: "c", Polling: true})

	policy := update(t, tenant, "a", &pb.Endpoint{Url: url, Policy: &pb.Policy{Ordered: new(true)}}, "*").GetPolicy()
	require.Equal(t, pb.OrderBy_ORDER_BY_SUBJECT, policy.GetOrderBy())
	require.EqualValues(t, 7, policy.GetBatch().GetMaxEvents())
	require.False(t, update(t, tenant, "a", &pb.Endpoint{Url: url}, "*").GetEffectivePolicy().GetOrdered())
	require.Nil(t, update(t, tenant, "a", &pb.Endpoint{}, "policy.batch").GetEffectivePolicy().GetBatch())

	require.NotEmpty(t, update(t, tenant, "b", &pb.Endpoint{Url: url}, "*").GetTransform())
	require.Empty(t, update(t, tenant, "b", &pb.Endpoint{}, "transform").GetTransform())
	require.True(t, update(t, tenant, "c", &pb.Endpoint{Description: "d"}, "*").GetPolling())
}
