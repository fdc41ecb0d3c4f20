package dispatcher

import (
	"time"

	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// action is what the dispatcher does next with a delivery.
type action int

const (
	// actionSend makes an attempt as soon as a slot is free.
	actionSend action = iota
	// actionOffer moves the delivery to the lane from which its endpoint polls.
	actionOffer
	// actionSortBySubject moves the delivery from its endpoint's ordered lane to the queue of its subject.
	actionSortBySubject
	// actionYield leaves the delivery in the queue of its subject, and has a wake-up wait in the endpoint's lane.
	actionYield
	// actionRedeliver naks the message without touching the delivery.
	actionRedeliver
	// actionDiscard acknowledges the message without recording anything.
	actionDiscard
	// actionCancel records the state CANCELLED.
	actionCancel
	// actionExpire records the state EXPIRED.
	actionExpire
	// actionCoalesce records the state COALESCED.
	actionCoalesce
	// actionSchedule has JetStream keep the delivery until it is due.
	actionSchedule
	// actionWaitInLane leaves the delivery at the head of its lane or its subject's queue, which then rests until a time.
	actionWaitInLane
	// actionEnqueue moves the delivery to its endpoint's lane, to wait there until the endpoint is active.
	actionEnqueue
	// actionJoinWindow adds the delivery to a coalescing window.
	actionJoinWindow
	// actionExpireInLane handles an expiry timer: it expires the delivery that the timer was set for.
	actionExpireInLane
)

// decision is an action with its arguments.
type decision struct {
	action action
	reason storedpb.Reason // For actionCancel.
	until  time.Time       // For actionWaitInLane.
}

// origin is the kind of queue that a delivery came from.
type origin int

const (
	fromEvents  origin = iota // The live queue or a bulk queue.
	fromRetries               // A retry queue.
	fromHostLane
	fromOwnLane // The lane of its endpoint.
	// The back part of a host's or an endpoint's lane. These deliveries share their message with others, so they cannot
	// stay in it to wait. They move to the front part instead.
	fromHostBatch
	fromOwnBatch
)

// facts holds everything that the decision about a delivery depends on.
type facts struct {
	now    time.Time
	queued *storedpb.QueuedDelivery
	// origin is where the message came from. For a delivery in the queue of a subject, that message is a wake-up.
	origin         origin
	inSubjectQueue bool
	inPollLane     bool

	ackDeadlinePassed bool // Another dispatcher may have received the message.
	tenantDeleted     bool
	obsolete          bool // A queue entry of a later generation has replaced this one.
	cancelled         bool // A user cancelled the delivery, or a manual retry has delivered it.
	payloadErased     bool
	endpointDeleted   bool

	// The remaining fields are set only if the endpoint exists.
	endpointPaused     bool // Paused, disabled or unreadable.
	endpointUnreadable bool // Even a manual attempt must wait.
	endpointCancels    bool // Paused or disabled, with a profile that does not hold deliveries.
	endpointCoalesces  bool
	endpointPolls      bool
	orderedBySubject   bool
	superseded         bool // A newer delivery has replaced this one in its coalescing window.
	deadline           time.Time
}

// decide returns what to do with a delivery. It is a pure function. The cases are in order of precedence.
func decide(f facts) decision {
	q := f.queued
	manual := q.GetTrigger() == pb.Trigger_TRIGGER_MANUAL
	held := f.endpointUnreadable || f.endpointPaused && !manual
	due := time.Unix(0, q.GetDue())
	switch {
	case f.ackDeadlinePassed:
		return decision{action: actionRedeliver}
	case f.tenantDeleted, f.obsolete:
		return decision{action: actionDiscard}
	case storedpb.IsExpiryTimer(q):
		return decision{action: actionExpireInLane}
	case f.cancelled && !manual:
		return decision{action: actionDiscard} // Whoever cancelled the delivery has already recorded its state.
	case f.payloadErased:
		return decision{action: actionCancel, reason: storedpb.Reason_REASON_ERASED}
	case f.endpointDeleted:
		return decision{action: actionCancel, reason: storedpb.Reason_REASON_ENDPOINT_DELETED}
	case q.GetInactive(): // The endpoint may have been resumed since the event was accepted.
		return decision{action: actionCancel, reason: storedpb.Reason_REASON_ENDPOINT_INACTIVE}
	case f.superseded:
		return decision{action: actionCoalesce}
	case !f.now.Before(f.deadline):
		return decision{action: actionExpire}
	case f.orderedBySubject && q.GetOrdered() && !f.inSubjectQueue && !held:
		return decision{action: actionSortBySubject}
	case due.After(f.now) && q.GetOrdered():
		// An ordered delivery cannot leave its lane to wait, because the deliveries behind it would overtake it.
		return decision{action: actionWaitInLane, until: earlier(due, f.deadline)}
	case due.After(f.now) && f.origin == fromEvents:
		return decision{action: actionSchedule}
	case f.endpointCoalesces && q.GetWindow() == "" && q.GetTrigger() == pb.Trigger_TRIGGER_PUBLISH && !q.GetOrdered():
		return decision{action: actionJoinWindow}
	case held && f.endpointCancels:
		return decision{action: actionCancel, reason: storedpb.Reason_REASON_ENDPOINT_INACTIVE}
	case held && f.inSubjectQueue:
		return decision{action: actionYield}
	case held && f.origin == fromOwnLane, f.endpointPolls && f.inPollLane:
		return decision{action: actionWaitInLane, until: f.deadline}
	case held:
		return decision{action: actionEnqueue}
	case f.endpointPolls:
		return decision{action: actionOffer}
	}
	return decision{action: actionSend}
}

// overflow is what happens to a delivery that did not get a slot in time.
type overflow int

const (
	keepWaiting overflow = iota
	moveToEndpointLane
	moveToHostLane
	redeliver
)

// decideOverflow returns what to do with a delivery that got no slot. It is a pure function.
func decideOverflow(from origin, bottleneck limiter.Bottleneck, stopping bool) overflow {
	inLane := from == fromHostLane || from == fromOwnLane
	switch {
	case bottleneck == limiter.ProcessBusy && !stopping:
		// A lane would not help. Messages that stay in the shared queue also show that more dispatchers are needed.
		return keepWaiting
	case from == fromOwnBatch, !inLane && bottleneck == limiter.EndpointBusy:
		return moveToEndpointLane
	case !inLane:
		return moveToHostLane
	case stopping:
		return redeliver
	case from == fromHostLane && bottleneck == limiter.EndpointBusy:
		return moveToEndpointLane // It would otherwise block the host's other endpoints.
	}
	return keepWaiting
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
