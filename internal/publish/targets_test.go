package publish

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An event must fit in one broker message, so this test uses long ids and the largest inline body.
func TestAnEventReachesTenThousandEndpointsAndNoMore(t *testing.T) {
	r, b := registrytest.Open(t)
	log := eventlog.New(b, r.DataKey)
	p, call := New(r, log, time.Hour), Call{Tenant: registrytest.Tenant(t, r, "acme")}
	var creating errgroup.Group
	creating.SetLimit(200)
	for i := range maxFanOut + 1 {
		endpoint := &pb.Endpoint{Id: fmt.Sprintf("%064d", i), Profile: pb.Profile_PROFILE_STANDARD, EventTypes: []string{"*"}}
		if i == 0 {
			endpoint.EventTypes = []string{"all"}
		}
		creating.Go(func() error {
			_, err := r.CreateEndpoint(t.Context(), call.Tenant.UID, endpoint)
			return err
		})
	}
	require.NoError(t, creating.Wait())

	body := bytes.Repeat([]byte("x"), maxInline)
	results := p.Publish(t.Context(), call, &pb.Event{Type: strings.Repeat("t", MaxName), Body: body},
		&pb.Event{Type: "all"})
	require.NoError(t, results[0].Err)
	entry, err := log.Entry(t.Context(), results[0].Seq)
	require.NoError(t, err)
	require.Len(t, DeliveryIDs(entry.Value.GetEvent()), maxFanOut)
	require.True(t, apierr.Is(results[1].Err, apierr.KindPrecondition), results[1].Err)
	require.ErrorContains(t, results[1].Err, "10000")
}
