// Package core tests the main flow on the real binary: an event is published, delivered, retried and looked up.
package core

import (
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// TestRunningSystem runs the cases that can share one system.
func TestRunningSystem(t *testing.T) {
	t.Parallel()
	dns := harness.NewDNS(t)
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		for name, test := range map[string]func(*testing.T, *harness.System){
			"the same bytes arrive and verify every time":  sameBytesEveryTime,
			"two failures give three attempts":             twoFailuresGiveThreeAttempts,
			"a binary response can be read back":           binaryResponseCanBeReadBack,
			"the status decides when the body has no end":  statusDecidesWhenBodyHasNoEnd,
			"the URL is sent unchanged":                    urlIsSentUnchanged,
			"a redirect is not followed":                   redirectIsNotFollowed,
			"any 2xx is a success":                         any2xxIsSuccess,
			"Retry-After lengthens the delay":              retryAfterLengthensDelay,
			"each endpoint of an event is retried":         eachEndpointIsRetried,
			"a delivery expires by attempts and by time":   deliveryExpires,
			"an event fans out by type and subject":        eventFansOut,
			"each event of a batch succeeds on its own":    batchEventsSucceedIndependently,
			"an idempotency key gets the first response":   idempotencyKeyGetsFirstResponse,
			"racing calls with one key store one event":    racingCallsStoreOneEvent,
			"a bad event is rejected and not stored":       badEventIsRejected,
			"a bad endpoint is rejected and not stored":    badEndpointIsRejected,
			"a bad query is rejected":                      badQueryIsRejected,
			"every filter chooses its deliveries":          filtersChooseDeliveries,
			"pages neither skip nor repeat as events come": pagesAreStableWhileEventsArrive,
			"a name that resolves later is delivered to": func(t *testing.T, sys *harness.System) {
				nameResolvesLater(t, sys, dns)
			},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, sys)
			})
		}
	}, harness.Set("dns-server", dns.Addr))
}

// verify checks a request with the official Standard Webhooks library.
func verify(t *testing.T, endpoint *pb.Endpoint, request harness.Request) {
	t.Helper()
	webhook, err := standardwebhooks.NewWebhook(endpoint.GetSecret())
	require.NoError(t, err)
	require.NoError(t, webhook.Verify(request.Body, request.Header))
}

func idsOf(deliveries []*pb.Delivery) []string {
	ids := []string{}
	for _, delivery := range deliveries {
		ids = append(ids, delivery.GetId())
	}
	return ids
}

func statusesOf(attempts []*pb.Attempt) []int {
	var statuses []int
	for _, attempt := range attempts {
		statuses = append(statuses, int(attempt.GetStatusCode()))
	}
	return statuses
}

// arrivals counts a receiver's requests for each delivery.
func arrivals(receiver *harness.Receiver) map[string]int {
	counts := map[string]int{}
	for _, request := range receiver.Requests() {
		counts[request.ID()]++
	}
	return counts
}
