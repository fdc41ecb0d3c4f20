// Package storedpb holds the protobuf messages that Ringback stores in JetStream. They are generated from
// proto/ringback/stored/v1, where each message and field is documented.
//
// The names in those files are released and cannot change. The aliases in this file give two of the messages the names
// that the rest of the code and the manual use. Three fields cannot be given an alias:
//
//   - Carrier, in Window and Record, is the latest delivery of a coalescing window, which is the one that is sent.
//   - HeldSeq is not zero if a QueuedDelivery is an expiry timer. It locates the delivery to expire in LANES.
//   - Alarmed means that a delivery in a lane has such an expiry timer.
package storedpb

// QueuedDelivery is a delivery that waits in a queue. It points at its event and contains none of the payload.
type QueuedDelivery = Ticket

// TokenClaims is the content of an encrypted token: its kind, its tenant, its key and its expiry.
type TokenClaims = Pass

// IsExpiryTimer reports whether d is not a delivery to be sent, but a timer that expires a delivery waiting in a lane.
func IsExpiryTimer(d *QueuedDelivery) bool { return d.GetHeldSeq() != 0 }
