package broker

import (
	"crypto/sha256"
	"encoding/base64"
	"strconv"
	"strings"

	"github.com/ringback-dev/ringback/internal/id"
)

// The subjects of stored messages. For each prefix, the comment lists the tokens that follow it. Tenants and endpoints
// appear as their random uids, never as text that a user chose.
const (
	EventsPrefix   = "ringback.events."          // class, tenant, and OrderedSuffix if any target is ordered
	AttemptsPrefix = "ringback.attempts."        // tenant
	WaitingPrefix  = "ringback.retries.waiting." // tenant, delivery
	DueSubject     = "ringback.retries.due"
	LanesPrefix    = "ringback.lanes." // kind, tenant, endpoint or host
	CursorSubject  = "ringback.lanes.cursor"
	OrderedSuffix  = ".ordered"

	// KeyedLanesPrefix is for the queues in LANES that have one more token, and that dispatchers do not list.
	KeyedLanesPrefix = "ringback.keyed." // kind, tenant, endpoint, and the key of a subject or the id of a delivery

	// The last token of a batch's subject is the number of deliveries in it, so they can be counted without reading.
	BatchesPrefix        = "ringback.batches."
	WaitingBatchesPrefix = BatchesPrefix + "waiting." // tenant, a random name, size
	QueuedBatchesPrefix  = BatchesPrefix + "queued."  // kind, tenant, endpoint or host, size

	changeLogPrefix = "ringback.notes.trail." // digest of the tenant's id
	setAsidePrefix  = "ringback.notes.aside." // stream, sequence
	lossPrefix      = "ringback.notes.loss."  // digest of what was lost

	checkpointsSubject     = StatePrefix + "streams"
	checkpointsCopySubject = "ringback.notes.streams"

	// Packages eventlog and registry write to these subjects before they remove a tenant's messages.
	tombstonesPrefix     = EventsPrefix + "erased." // tenant
	deletedTenantsPrefix = RegistryPrefix + "gone." // tenant
)

// Names that a backup or a restore must know, although only sub-packages use what they name.
const (
	// SharedQueuePrefix begins the name of each durable consumer of EVENTS.
	SharedQueuePrefix = "dispatch-"
	// CursorCopyKey is the key in STATE of a copy of the sequencer's cursor. If LANES is lost, the copy keeps the
	// sequencer from sending all stored events again.
	CursorCopyKey = "cursor"
	// LeaseKind is the first token of the keys in STATE that hold leases.
	LeaseKind = "lease"
	// SubjectLockKind is the first token of the keys in STATE that hold the locks of subjects.
	SubjectLockKind = "subject"
	// SubjectLaneKind is the token after KeyedLanesPrefix in the queues of subjects.
	SubjectLaneKind     = "subject"
	subjectQueuesFilter = KeyedLanesPrefix + SubjectLaneKind + ".>"
)

// The subjects of core NATS messages, which are not stored.
const (
	presenceSubject   = "ringback.presence"
	LaneOpenedSubject = "ringback.opened"
)

// The key-value and object buckets, and the prefixes of the subjects that JetStream uses for them.
const (
	registryBucket = "RINGBACK_REGISTRY"
	stateBucket    = "RINGBACK_STATE"
	payloadsBucket = "RINGBACK_PAYLOADS"

	RegistryPrefix     = "$KV." + registryBucket + "."
	StatePrefix        = "$KV." + stateBucket + "."
	ObjectChunksPrefix = "$O." + payloadsBucket + ".C."
	objectMetaPrefix   = "$O." + payloadsBucket + ".M."
	ObjectMetaSubjects = objectMetaPrefix + ">"
)

// Digest hashes any strings into one token that is valid in a subject or a key.
func Digest(texts ...string) string {
	hash := sha256.New()
	for _, text := range texts {
		hash.Write([]byte(strconv.Itoa(len(text)) + ":" + text))
	}
	return base64.RawURLEncoding.EncodeToString(hash.Sum(nil)[:18])
}

// UIDInSubject parses the subject's token at index as a uid. It returns 0 if there is no uid there.
func UIDInSubject(subject string, index int) id.UID {
	for token := range strings.SplitSeq(subject, ".") {
		if index == 0 {
			if uid, ok := id.ParseUID(token); ok {
				return uid
			}
			break
		}
		index--
	}
	return 0
}
