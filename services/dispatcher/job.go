package dispatcher

import (
	"errors"
	"log/slog"
	"time"

	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// errRedeliver ends a job whose message must be nakked, so that JetStream delivers it again. It is not a failure.
var errRedeliver = errors.New("the message is to be redelivered")

// job is one delivery that this dispatcher is processing.
type job struct {
	// queued is the delivery's queue entry. The job updates it, and stores it again if the delivery has to wait.
	queued  *storedpb.QueuedDelivery
	message *queue.Message
	// index is the delivery's place among those of its message.
	index int
	// lane is the lane that the delivery came from, or nil if it came from a shared queue.
	lane *lane
	// fromSchedule means that the delivery came from the retry queue, so JetStream has already held it until it was due.
	fromSchedule bool
	// maybeRepeated means that another dispatcher may have processed this delivery already. See ensureSingleEntry.
	maybeRepeated bool
	// dispatched tells the job's consumer that the job no longer waits for a slot, so that the consumer can fetch
	// another. Calls after the first do nothing.
	dispatched func()

	// event is nil until loadEvent is called, unless the message contained it. owner is the event's tenant.
	event *storedpb.Event
	owner id.UID
	// bodySize is the size of the payload, once it is known that the payload needs room in the body pool.
	bodySize int64
	// copySize is the room that reserveCopy did not find, or 0.
	copySize int64

	// These are set for an ordered delivery: its place in its queue, the progress of that queue and, if it is the queue
	// of a subject, its lock.
	position queue.Position
	progress progress
	subject  *subjectLock
}

// now returns the time that decisions about the job are based on.
func (d *Dispatcher) now(j *job) time.Time {
	now := d.Broker.Now()
	if j.subject != nil && j.subject.wokenAt.After(now) {
		return j.subject.wokenAt
	}
	return now
}

func (j *job) id() id.ID        { return id.FromBytes(j.queued.GetDelivery()) }
func (j *job) eventID() id.ID   { return id.FromBytes(j.queued.GetEvent()) }
func (j *job) tenant() id.UID   { return id.UID(j.queued.GetTenant()) }
func (j *job) endpoint() id.UID { return id.UID(j.queued.GetEndpoint()) }

// manual reports whether the job is a single attempt that a user asked for, outside the retry plan.
func (j *job) manual() bool { return j.queued.GetTrigger() == pb.Trigger_TRIGGER_MANUAL }

// loggerFor returns a logger that adds the ids of the job's tenant, endpoint and delivery to each line.
func (d *Dispatcher) loggerFor(j *job) *slog.Logger {
	tenantID, endpointID := "(deleted)", "(deleted)"
	if tenant := d.Registry.TenantByUID(j.tenant()); tenant != nil {
		tenantID = tenant.GetId()
	}
	if endpoint := d.Registry.EndpointByUID(j.endpoint()); endpoint != nil {
		endpointID = endpoint.Spec.GetId()
	}
	return d.Logger.With("tenant", tenantID, "endpoint", endpointID, "delivery", id.Delivery.Format(j.id()))
}

// deadline returns when the delivery expires. A manual retry may be sent for as long as its event is kept.
func (d *Dispatcher) deadline(j *job, endpoint *registry.Endpoint) time.Time {
	if j.manual() {
		return j.eventID().Time().Add(d.Broker.Retention())
	}
	return d.Registry.Deadline(endpoint, j.id(), j.eventID(), j.queued.GetDeliverAt())
}
