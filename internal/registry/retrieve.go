package registry

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
)

const retrievePurpose seal.Purpose = "retrieve"

// A Grant is what the token of a retrieve URL stands for. The token holds all of it, sealed, so it needs no storage
// and no history, and tells its bearer nothing.
type Grant struct {
	Delivery id.ID
	// Tenant and Endpoint are the delivery's.
	Tenant, Endpoint id.UID
	EventSeq         uint64
	Expires          int64 // In Unix seconds.
}

// ExpiresAt is when the token stops working.
func (g Grant) ExpiresAt() time.Time { return time.Unix(g.Expires, 0).UTC() }

// Deadline is when a delivery to e expires. deliverAt is its event's, in Unix nanoseconds.
func (r *Registry) Deadline(e *Endpoint, deliveryID, event id.ID, deliverAt int64) time.Time {
	start := deliveryID.Time()
	if at := time.Unix(0, deliverAt); at.After(start) {
		start = at
	}
	return e.Policy.Deadline(start, event.Time(), delivery.Retention(r.config.Broker.Retention()))
}

// Grant is the right of a delivery's receiver to fetch the payload.
func (r *Registry) Grant(e *Endpoint, deliveryID, event id.ID, eventSeq uint64, deliverAt int64) Grant {
	expires := event.Time().Add(r.config.Broker.Retention())
	if e.Profile.RetrieveURLExpiresWithDelivery {
		expires = r.Deadline(e, deliveryID, event, deliverAt)
	}
	return Grant{deliveryID, e.Tenant, e.UID, eventSeq, expires.Unix()}
}

// RetrieveToken is the same whenever grant is.
func (r *Registry) RetrieveToken(grant Grant) string {
	plain, _ := binary.Append(nil, binary.BigEndian, grant) // A Grant has a fixed size, so this cannot fail.
	return base64.RawURLEncoding.EncodeToString(r.SystemKey().SealDeterministic(retrievePurpose, plain))
}

// RetrieveURL is where the gateway serves a token.
func RetrieveURL(publicURL, token string) string {
	return publicURL + "/notification/retrieve/" + token
}

// OpenRetrieveToken reads a token, whether or not it has expired.
func (r *Registry) OpenRetrieveToken(token string) (grant Grant, ok bool) {
	sealed, err := base64.RawURLEncoding.Strict().DecodeString(token)
	if err != nil {
		return grant, false
	}
	plain, err := r.SystemKey().Open(retrievePurpose, sealed)
	return grant, err == nil && binary.Read(bytes.NewReader(plain), binary.BigEndian, &grant) == nil
}
