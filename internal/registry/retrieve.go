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

// A Grant is the content of a retrieve URL's token: permission to fetch one delivery's payload. The token is the
// encrypted Grant, so it needs no storage or history lookup, and reveals nothing to its bearer.
type Grant struct {
	Delivery id.ID
	// Tenant and Endpoint are the delivery's.
	Tenant, Endpoint id.UID
	EventSeq         uint64
	Expires          int64 // In Unix seconds.
}

// ExpiresAt returns the time at which the token expires.
func (g Grant) ExpiresAt() time.Time { return time.Unix(g.Expires, 0).UTC() }

// Deadline returns the time at which a delivery to e expires. deliverAt is the event's scheduled time, in Unix
// nanoseconds.
func (r *Registry) Deadline(e *Endpoint, deliveryID, event id.ID, deliverAt int64) time.Time {
	retention := delivery.Retention(r.config.Broker.Retention())
	return e.Policy.Deadline(r.PlanStart(deliveryID, deliverAt), event.Time(), retention)
}

// PlanStart returns when a delivery's retry plan began: when it was first due, or when it was last recovered.
func (r *Registry) PlanStart(deliveryID id.ID, deliverAt int64) time.Time {
	return time.Unix(0, max(deliveryID.Time().UnixNano(), deliverAt, r.GenerationOf(deliveryID).PlanStart))
}

// Grant returns the Grant that lets a delivery's receiver fetch the payload.
func (r *Registry) Grant(e *Endpoint, deliveryID, event id.ID, eventSeq uint64, deliverAt int64) Grant {
	expires := event.Time().Add(r.config.Broker.Retention())
	if e.Profile.RetrieveURLExpiresWithDelivery {
		expires = r.Deadline(e, deliveryID, event, deliverAt)
	}
	return Grant{deliveryID, e.Tenant, e.UID, eventSeq, expires.Unix()}
}

// RetrieveToken encrypts a grant into a token. The same grant always produces the same token.
func (r *Registry) RetrieveToken(grant Grant) string {
	plain, _ := binary.Append(nil, binary.BigEndian, grant) // A Grant has a fixed size, so this cannot fail.
	return base64.RawURLEncoding.EncodeToString(r.SystemKey().SealDeterministic(retrievePurpose, plain))
}

// RetrieveURL returns the URL at which the gateway serves the payload for a token.
func RetrieveURL(publicURL, token string) string {
	return publicURL + "/notification/retrieve/" + token
}

// OpenRetrieveToken decrypts a token and reports whether it is authentic. The caller must check its expiry.
func (r *Registry) OpenRetrieveToken(token string) (grant Grant, ok bool) {
	sealed, err := base64.RawURLEncoding.Strict().DecodeString(token)
	if err != nil {
		return grant, false
	}
	plain, err := r.SystemKey().Open(retrievePurpose, sealed)
	return grant, err == nil && binary.Read(bytes.NewReader(plain), binary.BigEndian, &grant) == nil
}
