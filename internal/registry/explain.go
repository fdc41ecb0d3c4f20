package registry

import (
	"slices"

	"github.com/ringback-dev/ringback/internal/expr"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An Explainer says why endpoints do or do not match one event, under their current settings.
type Explainer struct {
	owner id.UID
	event Match
	body  *expr.Body
}

// NewExplainer returns an Explainer for an event of the tenant owner or, if that is id.System, for a broadcast.
func NewExplainer(owner id.UID, event Match) Explainer {
	return Explainer{owner, event, expr.NewBody(event.JSON)}
}

// Subscription returns the first part of the endpoint's subscription that excludes the event, or MATCHED if none does.
// It does not apply the filter.
func (x Explainer) Subscription(e *Endpoint) pb.MatchKind {
	subjects, broadcast := e.Spec.GetSubjects(), x.owner == id.System
	listed := func(subject string) bool { return slices.Contains(subjects, subject) }
	switch {
	case broadcast && !e.receivesBroadcasts():
		return pb.MatchKind_MATCH_KIND_NO_BROADCASTS
	case !e.WantsType(x.event.Type):
		return pb.MatchKind_MATCH_KIND_TYPE
	case (broadcast || len(subjects) > 0) && !slices.ContainsFunc(x.event.Subjects, listed):
		return pb.MatchKind_MATCH_KIND_SUBJECT
	}
	return pb.MatchKind_MATCH_KIND_MATCHED
}

// Filter reports whether the endpoint has no filter, or one that is true for the event.
func (x Explainer) Filter(e *Endpoint) (bool, error) {
	if e.filter == nil {
		return true, nil
	}
	return e.passes(x.owner, x.event, x.body)
}
