package query

import (
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxEndpointIDs = 100

func filterOf(tenant id.UID, req *pb.ListDeliveriesRequest) (filter history.Filter, err error) {
	filter = history.Filter{
		Tenant: tenant, EndpointIDs: req.GetEndpointIds(), Reference: req.GetReference(), Type: req.GetType(),
		States: req.GetStates(), Failing: req.GetFailing(), OldestFirst: req.GetOldestFirst(),
	}
	if err := checkEndpointIDs(filter.EndpointIDs); err != nil {
		return filter, err
	}
	if text := req.GetEventId(); text != "" {
		var ok bool
		filter.Event, ok = id.Event.Parse(text)
		if !ok || filter.Event.IsZero() {
			return filter, apierr.Invalid("event_id", "%.100q is not an event's id, which is %s and 26 characters", text,
				id.Event)
		}
	}
	for _, state := range filter.States {
		if _, known := pb.DeliveryState_name[int32(state)]; !known || state == pb.DeliveryState_DELIVERY_STATE_UNSPECIFIED {
			return filter, apierr.Invalid("states",
				"%v is not a state: use a name, such as pending or delivered", state)
		}
	}
	filter.From, filter.Until, err = timeRange(req.GetFrom(), req.GetUntil())
	return filter, err
}

func checkEndpointIDs(ids []string) error {
	if len(ids) > maxEndpointIDs {
		return apierr.Invalid("endpoint_ids",
			"%d is over the limit of %d: split them over several calls", len(ids), maxEndpointIDs)
	}
	return nil
}

// timeRange validates and converts the bounds of a time range. A bound that is not set becomes the zero time.
func timeRange(from, until *timestamppb.Timestamp) (start, end time.Time, err error) {
	if from != nil {
		start = from.AsTime()
		if !from.IsValid() {
			return start, end, apierr.Invalid("from", "is not a valid time: use one from the year 1 to 9999")
		}
	}
	if until != nil {
		end = until.AsTime()
		if !until.IsValid() || end.IsZero() {
			return start, end, apierr.Invalid("until", "is not a valid time: use one from the year 1 to 9999")
		}
		if end.Before(start) {
			return start, end, apierr.Invalid("until",
				"is before from: give the earlier time as from (--since), and the later one as until")
		}
	}
	return start, end, nil
}
