package registry

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/id"
)

// maxRollbackReports limits how many items one reload reports individually.
const maxRollbackReports = 200

// A rollbackKind says how an item differs after a reload, although nobody changed it. The most urgent kind is first.
type rollbackKind int

const (
	revived  rollbackKind = iota // It had been deleted, and is back.
	reverted                     // It is back at an earlier version.
	lost                         // It is gone.
)

// An item is a tenant, a key, an endpoint or an event type in one cache.
type item struct {
	kind, tenantID, id string
	row                string
	tenant             id.UID
	revision           uint64
}

type rollback struct {
	item
	change rollbackKind
}

// items lists the cache's contents by the keys of their rows. It leaves out what belongs to deleted tenants.
func (c *cache) items() map[string]item {
	items := map[string]item{}
	add := func(kind, itemID, row string, tenant id.UID, revision uint64) {
		if s := c.tenantStates[tenant]; s != nil && s.tenant != nil {
			items[row] = item{kind, s.tenant.GetId(), itemID, row, tenant, revision}
		}
	}
	for _, t := range c.tenants {
		add("tenant", t.GetId(), tenantKey(t.GetId()), t.UID, t.revision)
	}
	for row, k := range c.keys.byRow {
		if id.UID(k.GetTenant()) == id.System {
			items[row] = item{kind: "key", tenantID: AllTenants, id: k.GetKey().GetId(), row: row, revision: k.revision}
		} else {
			add("key", k.GetKey().GetId(), row, id.UID(k.GetTenant()), k.revision)
		}
	}
	for row, e := range c.endpoints.byRow {
		add("endpoint", e.Spec.GetId(), row, e.Tenant, e.revision)
	}
	for name, t := range c.eventTypes {
		items[t.row] = item{kind: "event_type", id: name, row: t.row, revision: t.revision}
	}
	return items
}

// rollbacks compares the two caches, and returns the differences that no new write explains, most urgent first.
func (l *loader) rollbacks() []rollback {
	before, after := l.current.items(), l.fresh.items()
	var found []rollback
	for row, now := range after {
		old, existed := before[row]
		switch {
		case l.rewritten[row]:
		case !existed || old.tenant != now.tenant:
			found = append(found, rollback{now, revived})
		case old.revision != now.revision:
			found = append(found, rollback{now, reverted})
		}
	}
	for row, old := range before {
		_, exists := after[row]
		_, deleted := l.fresh.deleted[old.tenant]
		// The loss of a tenant implies that of its keys and endpoints.
		implied := old.tenant != 0 && old.kind != "tenant" && l.fresh.tenantStates[old.tenant] == nil
		if !exists && !l.rewritten[row] && !deleted && !implied {
			found = append(found, rollback{old, lost})
		}
	}
	slices.SortFunc(found, func(a, b rollback) int {
		return cmp.Or(cmp.Compare(a.change, b.change), cmp.Compare(a.row, b.row))
	})
	return found
}

// reportRollbacks reports everything that the current cache has and the table has lost.
func (l *loader) reportRollbacks() {
	if l.current.Revision() == 0 {
		return // This is the first load.
	}
	report := func(loss broker.Loss) {
		loss.IntactAt = l.current.lastRowTime
		l.current.config.Broker.ReportLoss(loss)
	}
	found := l.rollbacks()
	for _, r := range found[:min(len(found), maxRollbackReports)] {
		report(r.loss())
	}
	if more := len(found) - maxRollbackReports; more > 0 {
		report(broker.Loss{
			Kind: "registry", Action: "registry.reverted",
			Description: fmt.Sprintf("Changes to %d more tenants, keys, endpoints and event types were undone.", more),
		})
	}
	undone := 0
	oldest := time.Now().Add(-l.current.config.Broker.Retention())
	for target := range l.current.cancellations.set {
		if _, kept := l.fresh.cancellations.set[target]; !kept && target.Time().After(oldest) {
			undone++
		}
	}
	if undone > 0 {
		report(broker.Loss{
			Kind: "cancellation", Action: "cancellations.lost",
			Description: fmt.Sprintf("Cancellations of deliveries and erasures of payloads were undone: %d.", undone),
		})
	}
}

func (r rollback) loss() broker.Loss {
	name := fmt.Sprintf("%s %q of tenant %q", r.kind, r.id, r.tenantID)
	switch {
	case r.tenantID == AllTenants:
		name = fmt.Sprintf("installation-wide key %q", r.id)
	case r.kind == "tenant":
		name = fmt.Sprintf("tenant %q", r.id)
	case r.kind == "event_type":
		name = fmt.Sprintf("event type %q", r.id)
	}
	loss := broker.Loss{Kind: r.kind, TenantID: r.tenantID, ResourceID: r.id}
	switch {
	case r.change == revived && r.kind == "key":
		loss.Action, loss.Description = "key.revived", "The revoked "+name+" works again."
	case r.change == revived:
		loss.Action, loss.Description = r.kind+".revived", "The deleted "+name+" is back."
	case r.change == reverted:
		loss.Action, loss.Description = r.kind+".reverted", "The "+name+" is back at an earlier version."
	default:
		loss.Action, loss.Description = r.kind+".lost", "The "+name+" is gone."
	}
	return loss
}
