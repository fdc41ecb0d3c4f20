package registry

import (
	"slices"

	"github.com/ringback-dev/ringback/internal/expr"
	"github.com/ringback-dev/ringback/internal/id"
)

// A Match holds the parts of an event that are matched against endpoints' subscriptions and filters.
type Match struct {
	Type     string
	Subjects []string
	JSON     []byte // The body, if it is JSON.
}

// A FilterError is an endpoint whose filter failed to evaluate for an event.
type FilterError struct {
	Endpoint *Endpoint
	Err      error // It can quote the event's body and subjects.
}

// Match returns the endpoints that should receive a tenant's event or, if tenant is id.System, a broadcast.
func (r *Registry) Match(tenant id.UID, event Match) []*Endpoint {
	matched, _ := r.MatchWithErrors(tenant, event)
	return matched
}

// MatchWithErrors is like Match, and also returns the endpoints that were left out because their filter failed.
func (r *Registry) MatchWithErrors(tenant id.UID, event Match) (matched []*Endpoint, failed []FilterError) {
	return applyFilters(r.candidates(tenant, event), tenant, event)
}

// MatchAmong is like Match, but considers only the endpoints for which eligible returns true.
func (r *Registry) MatchAmong(tenant id.UID, event Match, eligible func(*Endpoint) bool) []*Endpoint {
	found := slices.DeleteFunc(r.candidates(tenant, event), func(e *Endpoint) bool { return !eligible(e) })
	matched, _ := applyFilters(found, tenant, event)
	return matched
}

func (r *Registry) candidates(tenant id.UID, event Match) []*Endpoint {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.endpoints.candidates(tenant, event.Type, event.Subjects)
}

func applyFilters(found []*Endpoint, tenant id.UID, event Match) (matched []*Endpoint, failed []FilterError) {
	var body *expr.Body
	matched = slices.DeleteFunc(found, func(e *Endpoint) bool {
		if e.filter == nil {
			return false
		}
		if body == nil {
			body = expr.NewBody(event.JSON)
		}
		passes, err := e.passes(tenant, event, body)
		if err != nil {
			failed = append(failed, FilterError{e, err})
		}
		return !passes
	})
	return matched, failed
}

// passes reports whether the endpoint's filter, which must exist, is true for an event of owner.
func (e *Endpoint) passes(owner id.UID, event Match, body *expr.Body) (bool, error) {
	if !e.MayRead(owner) {
		// This endpoint may not see the body, and the result of its filter would reveal something about it.
		body = expr.NewBody(nil)
	}
	compiled, err := e.filter()
	if err != nil {
		return false, err
	}
	return compiled.Eval(event.Type, event.Subjects, body)
}

// CompileFilter compiles an endpoint's filter. It returns an API error if the filter is invalid.
func (r *Registry) CompileFilter(source string) (*expr.Filter, error) {
	return r.expressions.Filter(source)
}
