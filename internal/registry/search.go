package registry

import (
	"slices"
	"strings"
)

// SearchTenants returns the tenants whose id or name contains text in any letter case, sorted by id.
func (r *Registry) SearchTenants(text string) []*Tenant {
	return slices.DeleteFunc(r.Tenants(), func(t *Tenant) bool { return !containsFold(text, t.GetId(), t.GetName()) })
}

// SearchEndpoints is like Endpoints, but returns only those whose id, description or URL contains text in any letter
// case. mask hides the credentials in a URL, so that a search cannot be used to guess them.
func (r *Registry) SearchEndpoints(page EndpointPage, text string, mask func(url string) string) []*Endpoint {
	if text == "" {
		return r.Endpoints(page)
	}
	var found []*Endpoint
	wanted := page.Size
	page.Size = 1000 // Read in steps, so that a long search does not hold the registry's lock.
	for {
		some := r.Endpoints(page)
		for _, e := range some {
			if containsFold(text, e.Spec.GetId(), e.Spec.GetDescription(), mask(e.Spec.GetUrl())) {
				found = append(found, e)
			}
			page.AfterTenant, page.AfterID = e.Spec.GetTenantId(), e.Spec.GetId()
		}
		if len(some) < page.Size || len(found) >= wanted {
			return found[:min(len(found), wanted)]
		}
	}
}

// containsFold reports whether any of the fields contains text, ignoring letter case.
func containsFold(text string, fields ...string) bool {
	// Converting to upper case first also unifies letters with two lower-case forms, such as the Greek sigma.
	fold := func(s string) string { return strings.ToLower(strings.ToUpper(s)) }
	text = fold(strings.TrimSpace(text))
	return slices.ContainsFunc(fields, func(field string) bool { return strings.Contains(fold(field), text) })
}
