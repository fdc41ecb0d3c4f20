// Package storedpb holds the protobuf messages that Ringback stores in JetStream. They are generated from
// proto/ringback/stored/v1, where each message and field is documented.
//
// The names in those files are released and cannot change. The aliases in this file give two of the messages the names
// that the rest of the code and the manual use.
package storedpb

// QueuedDelivery is a delivery that waits in a queue. It points at its event and contains none of the payload.
type QueuedDelivery = Ticket

// TokenClaims is the content of an encrypted token: its kind, its tenant, its key and its expiry.
type TokenClaims = Pass
