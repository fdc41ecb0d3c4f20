package dispatcher

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

func TestDecide(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	soon, deadline := now.Add(time.Minute), now.Add(time.Hour)
	send, discard := decision{action: actionSend}, decision{action: actionDiscard}
	manual := func(f *facts) { f.queued.Trigger = pb.Trigger_TRIGGER_MANUAL }
	notDue := func(f *facts) { f.queued.Due = soon.UnixNano() }
	paused := func(f *facts) { f.endpointPaused = true }
	ordered := func(f *facts) { f.queued.Ordered, f.origin = true, fromOwnLane }
	coalesces := func(f *facts) { f.endpointCoalesces = true }
	cancelled := func(f *facts) { f.cancelled = true }
	erased := func(f *facts) { f.payloadErased = true }
	overdue := func(f *facts) { f.deadline = now }
	cancels := func(f *facts) { f.endpointPaused, f.endpointCancels = true, true }
	inactive := decision{action: actionCancel, reason: storedpb.Reason_REASON_ENDPOINT_INACTIVE}
	polls := func(f *facts) { f.endpointPolls = true }
	bySubject := func(f *facts) { f.orderedBySubject = true }
	inSubject := func(f *facts) { f.inSubjectQueue = true }
	from := func(o origin) func(*facts) { return func(f *facts) { f.origin = o } }
	type given []func(*facts)

	for name, tt := range map[string]struct {
		given given
		want  decision
	}{
		"a new delivery is sent": {nil, send},

		"a polling endpoint's delivery is offered": {given{polls}, decision{action: actionOffer}},
		"it is offered only when it is due":        {given{polls, notDue}, decision{action: actionSchedule}},
		"it is not offered twice": {
			given{polls, from(fromOwnLane), func(f *facts) { f.inPollLane = true }},
			decision{action: actionWaitInLane, until: deadline},
		},
		"an offer is sent once the endpoint has a URL": {
			given{from(fromOwnLane), func(f *facts) { f.inPollLane = true }}, send,
		},
		"a delivery is sorted by subject before it waits": {
			given{ordered, bySubject, notDue}, decision{action: actionSortBySubject},
		},
		"nothing is sorted for a paused endpoint": {
			given{ordered, bySubject, paused}, decision{action: actionWaitInLane, until: deadline},
		},
		"the head of a subject is sent": {given{ordered, bySubject, inSubject}, send},
		"the head of a subject waits in place": {
			given{ordered, bySubject, inSubject, notDue}, decision{action: actionWaitInLane, until: soon},
		},
		"the head of a subject yields to a pause": {
			given{ordered, bySubject, inSubject, paused}, decision{action: actionYield},
		},

		"a message past its ack deadline is left to others": {
			given{overdue, func(f *facts) { f.ackDeadlinePassed = true }}, decision{action: actionRedeliver},
		},
		"nothing is recorded for a deleted tenant": {given{erased, func(f *facts) { f.tenantDeleted = true }}, discard},
		"a cancelled delivery is not sent":         {given{cancelled}, discard},
		"a cancelled delivery can be retried":      {given{cancelled, manual}, send},
		"an erased payload is never sent": {
			given{erased, manual}, decision{action: actionCancel, reason: storedpb.Reason_REASON_ERASED},
		},
		"a deleted endpoint cancels": {
			given{func(f *facts) { f.endpointDeleted = true }},
			decision{action: actionCancel, reason: storedpb.Reason_REASON_ENDPOINT_DELETED},
		},
		"even a manual attempt waits for an unreadable endpoint": {
			given{manual, paused, func(f *facts) { f.endpointUnreadable = true }}, decision{action: actionEnqueue},
		},
		"a delivery expires at its deadline": {given{overdue}, decision{action: actionExpire}},
		"it also expires while paused":       {given{overdue, paused}, decision{action: actionExpire}},
		"a superseded delivery does not expire": {
			given{overdue, func(f *facts) { f.superseded = true }}, decision{action: actionCoalesce},
		},
		"a future delivery is scheduled":                 {given{notDue}, decision{action: actionSchedule}},
		"the broker's clock decides when a retry is due": {given{notDue, from(fromRetries)}, send},
		"an ordered delivery waits in its lane": {
			given{notDue, ordered}, decision{action: actionWaitInLane, until: soon},
		},
		"but not beyond its deadline": {
			given{ordered, func(f *facts) { f.queued.Due = deadline.Add(time.Hour).UnixNano() }},
			decision{action: actionWaitInLane, until: deadline},
		},
		"a paused endpoint's delivery is queued": {given{paused}, decision{action: actionEnqueue}},
		"also from its host's lane":              {given{paused, from(fromHostLane)}, decision{action: actionEnqueue}},
		"and then waits in its own lane": {
			given{paused, from(fromOwnLane)}, decision{action: actionWaitInLane, until: deadline},
		},
		"some profiles cancel instead of holding": {given{cancels}, inactive},
		"also a retry that is due":                {given{cancels, notDue, from(fromRetries)}, inactive},
		"but not before it is due":                {given{cancels, notDue}, decision{action: actionSchedule}},
		"and not a manual attempt":                {given{cancels, manual}, send},
		"resuming does not undo that":             {given{func(f *facts) { f.queued.Inactive = true }}, inactive},
		"a batch cannot wait, so it moves up":     {given{paused, from(fromOwnBatch)}, decision{action: actionEnqueue}},
		"an obsolete entry is discarded":          {given{overdue, func(f *facts) { f.obsolete = true }}, discard},
		"a manual retry ignores the pause":        {given{paused, manual}, send},
		"coalescing comes before the pause":       {given{coalesces, paused}, decision{action: actionJoinWindow}},
		"a window is joined only once":            {given{coalesces, func(f *facts) { f.queued.Window = "w" }}, send},
		"a manual retry does not coalesce":        {given{coalesces, manual}, send},
		"an expiry timer is never sent": {
			given{func(f *facts) { f.queued.HeldSeq = 7 }}, decision{action: actionExpireInLane},
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := facts{now: now, deadline: deadline, queued: &storedpb.QueuedDelivery{Trigger: pb.Trigger_TRIGGER_PUBLISH}}
			for _, change := range tt.given {
				change(&f)
			}
			require.Equal(t, tt.want, decide(f))
		})
	}
}

func TestDecideOverflow(t *testing.T) {
	for _, tt := range []struct {
		from       origin
		bottleneck limiter.Bottleneck
		stopping   bool
		want       overflow
	}{
		{fromEvents, limiter.ProcessBusy, false, keepWaiting},
		{fromEvents, limiter.ProcessBusy, true, moveToHostLane},
		{fromEvents, limiter.HostBusy, false, moveToHostLane},
		{fromEvents, limiter.EndpointBusy, false, moveToEndpointLane},
		{fromRetries, limiter.EndpointBusy, true, moveToEndpointLane},
		{fromHostLane, limiter.HostBusy, false, keepWaiting},
		{fromHostLane, limiter.EndpointBusy, false, moveToEndpointLane},
		{fromHostLane, limiter.EndpointBusy, true, redeliver},
		{fromOwnLane, limiter.HostBusy, false, keepWaiting},
		{fromOwnLane, limiter.EndpointBusy, false, keepWaiting},
		{fromOwnLane, limiter.ProcessBusy, true, redeliver},
		{fromOwnBatch, limiter.HostBusy, false, moveToEndpointLane},
		{fromOwnBatch, limiter.ProcessBusy, true, moveToEndpointLane},
		{fromHostBatch, limiter.HostBusy, true, moveToHostLane},
		{fromHostBatch, limiter.EndpointBusy, false, moveToEndpointLane},
	} {
		require.Equal(t, tt.want, decideOverflow(tt.from, tt.bottleneck, tt.stopping), "%+v", tt)
	}
}

func TestWhichErrorsMeanOverload(t *testing.T) {
	var overloads []pb.ErrorKind
	for number := range pb.ErrorKind_name {
		kind := pb.ErrorKind(number)
		if feedbackOf(delivery.Retry, egress.Response{Err: &pb.AttemptError{Kind: kind}}) == limiter.Overload {
			overloads = append(overloads, kind)
		}
	}
	require.ElementsMatch(t, []pb.ErrorKind{
		pb.ErrorKind_ERROR_KIND_TIMEOUT, pb.ErrorKind_ERROR_KIND_REFUSED, pb.ErrorKind_ERROR_KIND_PROXY,
	}, overloads)
}
