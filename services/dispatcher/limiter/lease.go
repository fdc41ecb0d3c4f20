// Package limiter decides when the dispatcher may send a request. Three kinds of limit apply:
//
//   - the endpoint's own limits, on requests in flight and on requests per second;
//   - the limit on one tenant's requests in flight to one host;
//   - the capacity of this process.
//
// The first two hold across all dispatchers. A LeaseStore enforces them, in Redis or, for a single process, in memory.
// Limiter enforces the third, and makes requests wait their turn for all three.
package limiter

import (
	"context"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

// Request describes a request that is about to be sent, and the limits that apply to it.
type Request struct {
	Tenant, Endpoint id.UID
	// Host includes the port.
	Host string

	// MaxInFlight is the endpoint's limit on concurrent requests.
	MaxInFlight int
	// Rate is the endpoint's limit in requests per second, or 0 for no limit.
	Rate float64
	// HostCap is the limit on the tenant's concurrent requests to the host.
	HostCap int
}

// Lease is a LeaseStore's response to a request.
type Lease struct {
	// ID is 0 if the lease was denied.
	ID id.UID
	// HostFull means that the lease was denied because of HostCap.
	HostFull bool
	// Wait is the time until the next request is allowed, if the lease was denied because of Rate.
	Wait time.Duration
}

// Feedback is what a response shows about the load on its receiver. An endpoint's concurrency limit is halved on each
// Overload, down to one request, and grows by one on each Success, up to MaxInFlight.
type Feedback int

// The values are part of the Redis script, which dispatchers of different versions share.
const (
	Neutral Feedback = iota
	Success
	Overload
)

// LeaseStore counts the requests in flight for each endpoint and host. Its methods do not wait for a limit to clear.
type LeaseStore interface {
	// Acquire returns a lease, whose ID is 0 if a limit has been reached.
	Acquire(ctx context.Context, request Request) (Lease, error)
	// Release ends a lease, and adjusts the endpoint's concurrency limit.
	Release(ctx context.Context, request Request, lease Lease, feedback Feedback) error
}

const (
	// rateSlack is how late a request may be without delaying the following ones. Timers always fire a little late,
	// and without this the achieved rate would stay below the limit.
	rateSlack = 10 * time.Millisecond
	// stateTTL is how long the reduced concurrency limit of an idle endpoint is remembered.
	stateTTL = time.Hour
)

// interval returns the minimum time between two requests.
func (r Request) interval() time.Duration {
	if r.Rate <= 0 {
		return 0
	}
	return time.Duration(float64(time.Second) / r.Rate)
}

type hostKey struct {
	tenant id.UID
	host   string
}

func (r Request) hostKey() hostKey { return hostKey{r.Tenant, r.Host} }
