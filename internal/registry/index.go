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

// An endpointIndex indexes endpoints for lookup, listing and matching, so that none of these scans all endpoints.
type endpointIndex struct {
	byRow   map[string]*Endpoint
	byUID   map[id.UID]*Endpoint
	byAlias map[endpointAlias]*Endpoint
	// all and needAttention are sorted in listing order. needAttention has the paused, disabled and failing endpoints.
	all, needAttention *btree.BTreeG[*Endpoint]
	// bySubscription lists an endpoint under each of its subjects or, if it has none, under the indexKey of each
	// of its type patterns.
	// An endpoint that receives broadcasts also has its subjects listed under id.System.
	bySubscription map[subscription][]*Endpoint
}

// A subscription is a subject or an event type pattern within one tenant.
type subscription struct {
	tenant  id.UID
	subject bool
	name    string
}

func newEndpointIndex() endpointIndex {
	less := func(a, b *Endpoint) bool {
		return cmp.Or(strings.Compare(a.Spec.GetTenantId(), b.Spec.GetTenantId()),
			strings.Compare(a.Spec.GetId(), b.Spec.GetId())) < 0
	}
	return endpointIndex{
		byRow: map[string]*Endpoint{}, byUID: map[id.UID]*Endpoint{}, bySubscription: map[subscription][]*Endpoint{},
		all: btree.NewG(32, less), needAttention: btree.NewG(32, less), byAlias: map[endpointAlias]*Endpoint{},
	}
}

func subscriptionsOf(e *Endpoint) iter.Seq[subscription] {
	return func(yield func(subscription) bool) {
		for _, subject := range e.Spec.GetSubjects() {
			if !yield(subscription{e.Tenant, true, subject}) ||
				e.receivesBroadcasts() && !yield(subscription{id.System, true, subject}) {
				return
			}
		}
		if len(e.Spec.GetSubjects()) > 0 {
			return
		}
		var keys []string
		for _, pattern := range e.Spec.GetEventTypes() {
			keys = append(keys, indexKey(pattern))
		}
		slices.Sort(keys)
		for _, key := range slices.Compact(keys) {
			if !yield(subscription{e.Tenant, false, key}) {
				return
			}
		}
	}
}

func (x *endpointIndex) add(row string, e *Endpoint) {
	x.byRow[row], x.byUID[e.UID] = e, e
	if alias := e.Spec.GetAlias(); alias != "" {
		x.byAlias[endpointAlias{e.Tenant, alias}] = e
	}
	x.all.ReplaceOrInsert(e)
	if e.Inactive() || e.Spec.GetFailingSince() != nil {
		x.needAttention.ReplaceOrInsert(e)
	}
	for s := range subscriptionsOf(e) {
		x.bySubscription[s] = append(x.bySubscription[s], e)
	}
}

func (x *endpointIndex) remove(e *Endpoint) {
	if e == nil {
		return
	}
	delete(x.byRow, endpointKey(e.Tenant, e.Spec.GetId()))
	delete(x.byUID, e.UID)
	if alias := (endpointAlias{e.Tenant, e.Spec.GetAlias()}); x.byAlias[alias] == e {
		delete(x.byAlias, alias)
	}
	x.all.Delete(e)
	x.needAttention.Delete(e)
	for s := range subscriptionsOf(e) {
		x.bySubscription[s] = slices.DeleteFunc(x.bySubscription[s], func(other *Endpoint) bool { return other == e })
		if len(x.bySubscription[s]) == 0 {
			delete(x.bySubscription, s)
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
		tree = x.needAttention
	}
	if page.TenantID != AllTenants {
		after.TenantId = page.TenantID
	}
	walk := tree.AscendGreaterOrEqual
	if page.Descending {
		const last = "\xff" // It sorts after all UTF-8 text.
		walk, after.TenantId, after.Id = tree.DescendLessOrEqual, cmp.Or(after.TenantId, last), cmp.Or(after.Id, last)
	}
	var found []*Endpoint
	walk(&Endpoint{Spec: after}, func(e *Endpoint) bool {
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

// subjectOverLimit returns a subject for which saving e would exceed maxBroadcastEndpoints, if there is one.
func (x *endpointIndex) subjectOverLimit(e *Endpoint) (string, bool) {
	if !e.receivesBroadcasts() {
		return "", false
	}
	for _, subject := range e.Spec.GetSubjects() {
		others, subscribed := 0, false
		for _, other := range x.bySubscription[subscription{e.Tenant, true, subject}] {
			if other.receivesBroadcasts() {
				others++
				subscribed = subscribed || other.UID == e.UID
			}
		}
		if others >= maxBroadcastEndpoints && !subscribed {
			return subject, true
		}
	}
	return "", false
}

// candidates returns the endpoints that subscribe to an event's type and subjects, without duplicates. It does not
// apply their filters.
func (x *endpointIndex) candidates(tenant id.UID, eventType string, subjects []string) []*Endpoint {
	var found []*Endpoint
	matchedLists := 0
	collect := func(s subscription) {
		before, exactType := len(found), !s.subject && !strings.HasSuffix(s.name, "*")
		for _, e := range x.bySubscription[s] {
			if exactType || e.WantsType(eventType) {
				found = append(found, e)
			}
		}
		if len(found) > before {
			matchedLists++
		}
	}
	for _, subject := range subjects {
		collect(subscription{tenant, true, subject})
	}
	collect(subscription{tenant, false, "*"})
	collect(subscription{tenant, false, eventType})
	for i := range len(eventType) {
		if eventType[i] == '.' {
			collect(subscription{tenant, false, eventType[:i] + ".*"})
		}
	}
	if matchedLists > 1 {
		slices.SortFunc(found, func(a, b *Endpoint) int { return cmp.Compare(a.UID, b.UID) })
	}
	return slices.Compact(found)
}
