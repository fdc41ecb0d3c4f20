// Package limiter decides when a request may go out. A Ledger counts the requests of all dispatchers against their
// endpoint's and their host's limits; a Gate waits for it, and shares out this process's own capacity.
package limiter

import (
	"context"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

// A Claim is a request that wants to go out, with the limits that apply to it.
type Claim struct {
	Tenant, Endpoint id.UID
	Host             string // With its port.

	MaxInFlight int     // Of the endpoint.
	Rate        float64 // The endpoint's requests a second; 0 is no limit.
	HostCap     int     // Of the tenant's requests to the host.
}

// A Lease is a ledger's answer to a claim.
type Lease struct {
	// ID is 0 if the claim was refused.
	ID id.UID
	// OnHost says that it was the host's cap that refused it.
	OnHost bool
	// Wait is how long until the rate allows a request, if it was the rate that refused it.
	Wait time.Duration
}

// A Signal is what a request showed of its receiver.
type Signal int

// An endpoint's share of its MaxInFlight halves on each Struggle, down to one probe, and grows by one on each Success.
const (
	Nothing Signal = iota
	Success
	Struggle
)

// A Ledger counts requests in flight. Its methods do not wait for a slot.
type Ledger interface {
	Take(ctx context.Context, claim Claim) (Lease, error)
	Give(ctx context.Context, claim Claim, lease Lease, signal Signal) error
}

const (
	// rateSlack is how much of its past allowance an endpoint may catch up on, since timers fire late.
	rateSlack = 10 * time.Millisecond
	// memory is how long an idle endpoint's struggle is remembered.
	memory = time.Hour
)

// interval is the time between requests that the rate allows.
func (c Claim) interval() time.Duration {
	if c.Rate <= 0 {
		return 0
	}
	return time.Duration(float64(time.Second) / c.Rate)
}

type hostKey struct {
	tenant id.UID
	host   string
}

func (c Claim) hostKey() hostKey { return hostKey{c.Tenant, c.Host} }
