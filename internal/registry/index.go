package registry

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/google/btree"

	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An endpointIndex finds endpoints in time that does not grow with their number.
type endpointIndex struct {
	byRow map[string]*Endpoint
	byUID map[id.UID]*Endpoint
	// all, and troubled for those that need attention, are in the order of listing.
	all, troubled *btree.BTreeG[*Endpoint]
	// An endpoint with subjects is filed under each of them, and one without under each of its type patterns.
	// One that hears broadcasts is filed under id.System as well.
	filed map[shelf][]*Endpoint
}

type shelf struct {
	tenant  id.UID
	subject bool
	name    string
}

func newEndpointIndex() endpointIndex {
	less := func(a, b *Endpoint) bool {
		return cmp.Or(strings.Compare(a.Spec.GetTenantId(), b.Spec.GetTenantId()), strings.Compare(a.Spec.GetId(), b.Spec.GetId())) < 0
	}
	return endpointIndex{
		byRow: map[string]*Endpoint{}, byUID: map[id.UID]*Endpoint{}, filed: map[shelf][]*Endpoint{},
		all: btree.NewG(32, less), troubled: btree.NewG(32, less),
	}
}

func shelvesOf(e *Endpoint) iter.Seq[shelf] {
	return func(yield func(shelf) bool) {
		for _, subject := range e.Spec.GetSubjects() {
			if !yield(shelf{e.Tenant, true, subject}) || e.receivesBroadcasts() && !yield(shelf{id.System, true, subject}) {
				return
			}
		}
		for _, pattern := range e.Spec.GetEventTypes() {
			if len(e.Spec.GetSubjects()) > 0 || !yield(shelf{e.Tenant, false, pattern}) {
				return
			}
		}
	}
}

func (x *endpointIndex) add(row string, e *Endpoint) {
	x.byRow[row], x.byUID[e.UID] = e, e
	x.all.ReplaceOrInsert(e)
	if e.Held() || e.Spec.GetFailingSince() != nil {
		x.troubled.ReplaceOrInsert(e)
	}
	for s := range shelvesOf(e) {
		x.filed[s] = append(x.filed[s], e)
	}
}

func (x *endpointIndex) remove(e *Endpoint) {
	if e == nil {
		return
	}
	delete(x.byRow, endpointKey(e.Tenant, e.Spec.GetId()))
	delete(x.byUID, e.UID)
	x.all.Delete(e)
	x.troubled.Delete(e)
	for s := range shelvesOf(e) {
		if x.filed[s] = slices.DeleteFunc(x.filed[s], func(other *Endpoint) bool { return other == e }); len(x.filed[s]) == 0 {
			delete(x.filed, s)
		}
	}
}

func (x *endpointIndex) removeTenant(tenant id.UID) {
	for _, e := range x.byUID {
		if e.Tenant == tenant {
			x.remove(e)
		}
	}
}

func (x *endpointIndex) page(page EndpointPage) []*Endpoint {
	tree, after := x.all, &pb.Endpoint{TenantId: page.AfterTenant, Id: page.AfterID}
	if page.NeedsAttention {
		tree = x.troubled
	}
	if page.TenantID != AllTenants {
		after.TenantId = page.TenantID
	}
	var found []*Endpoint
	tree.AscendGreaterOrEqual(&Endpoint{Spec: after}, func(e *Endpoint) bool {
		if page.TenantID != AllTenants && e.Spec.GetTenantId() != page.TenantID {
			return false
		}
		if e.Spec.GetTenantId() != after.GetTenantId() || e.Spec.GetId() != after.GetId() {
			found = append(found, e)
		}
		return len(found) < page.Size
	})
	return found
}

// crowdedSubject is one on which e would be a listener too many.
func (x *endpointIndex) crowdedSubject(e *Endpoint) (string, bool) {
	if !e.receivesBroadcasts() {
		return "", false
	}
	for _, subject := range e.Spec.GetSubjects() {
		others, listening := 0, false
		for _, other := range x.filed[shelf{e.Tenant, true, subject}] {
			if other.receivesBroadcasts() {
				others++
				listening = listening || other.UID == e.UID
			}
		}
		if others >= maxListeners && !listening {
			return subject, true
		}
	}
	return "", false
}

// candidates are the endpoints that want an event's type and subjects, each once.
func (x *endpointIndex) candidates(tenant id.UID, eventType string, subjects []string) []*Endpoint {
	var found []*Endpoint
	shelves := 0
	take := func(s shelf) {
		before := len(found)
		for _, e := range x.filed[s] {
			if !s.subject || wantsType(e.Spec.GetEventTypes(), eventType) {
				found = append(found, e)
			}
		}
		if len(found) > before {
			shelves++
		}
	}
	for _, subject := range subjects {
		take(shelf{tenant, true, subject})
	}
	take(shelf{tenant, false, "*"})
	take(shelf{tenant, false, eventType})
	for i := range len(eventType) - 1 {
		if eventType[i] == '.' {
			take(shelf{tenant, false, eventType[:i] + ".*"})
		}
	}
	if shelves > 1 {
		slices.SortFunc(found, func(a, b *Endpoint) int { return cmp.Compare(a.UID, b.UID) })
	}
	return slices.Compact(found)
}

func wantsType(patterns []string, eventType string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		prefix, below := strings.CutSuffix(pattern, "*")
		return pattern == "*" || pattern == eventType ||
			below && strings.HasSuffix(prefix, ".") && len(eventType) > len(prefix) && strings.HasPrefix(eventType, prefix)
	})
}
