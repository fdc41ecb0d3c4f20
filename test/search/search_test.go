// Package search tests the calls that find events and attempts, explain matches and preview requests.
package search

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestSearch(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		sys.RunSubtests(t,
			testEventFilters, testBodySearchIsBounded, testExplain, testFilterErrors, testBroadcasts,
			testEndpointAttempts, testPreview, testTestMarks, testNameSearch, testTenantStats,
		)
	})
}

// publish publishes an event, and waits until the history has it.
func publish(t *testing.T, client *harness.Client, tenantID string, event *pb.Event) string {
	t.Helper()
	published, err := client.Publish(t.Context(), &pb.PublishRequest{TenantId: tenantID, Event: event})
	require.NoError(t, err)
	getEvent(t, client, tenantID, published.GetId())
	return published.GetId()
}

func getEvent(t *testing.T, client *harness.Client, tenantID, id string) *pb.Event {
	t.Helper()
	event, err := client.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenantID, Id: id})
	require.NoError(t, err)
	return event
}

// find returns the ids of all matching events, oldest first. It reads them in pages of two.
func find(t *testing.T, client *harness.Client, tenantID string, filter *pb.ListEventsRequest) []string {
	t.Helper()
	request := &pb.ListEventsRequest{TenantId: tenantID, PageSize: 2}
	proto.Merge(request, filter)
	var ids []string
	for {
		page, err := client.ListEvents(t.Context(), request)
		require.NoError(t, err)
		for _, event := range page.GetEvents() {
			require.Empty(t, event.GetBody())
			ids = slices.Insert(ids, 0, event.GetId())
		}
		request.PageToken = page.GetNextPageToken()
		if request.GetPageToken() == "" {
			return ids
		}
	}
}

// explain returns the explanation of each endpoint by its id. It reads them in pages of three.
func explain(t *testing.T, client *harness.Client, tenantID, id string) map[string]*pb.EndpointMatch {
	t.Helper()
	request, all := &pb.ExplainEventRequest{TenantId: tenantID, Id: id, PageSize: 3}, map[string]*pb.EndpointMatch{}
	for {
		page, err := client.ExplainEvent(t.Context(), request)
		require.NoError(t, err)
		for _, match := range page.GetMatches() {
			all[match.GetEndpointId()] = match
		}
		request.PageToken = page.GetNextPageToken()
		if request.GetPageToken() == "" {
			return all
		}
	}
}

func kinds(matches map[string]*pb.EndpointMatch) map[string]string {
	all := map[string]string{}
	for id, match := range matches {
		all[id] = match.GetKind().String()[len("MATCH_KIND_"):]
	}
	return all
}
