package manifest

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzParse(f *testing.F) {
	f.Add("event_types: [{name: a, schema: {type: object}}]\n---\ntenants:\n- &t\n  id: acme\n  keys: [{id: " +
		"k, scopes: [read]}]\n" +
		"  endpoints:\n  - {id: e, url: 'https://example.org', policy: {retry_delays: [1s]}}\n")
	f.Add("tenants: &a [*a]")
	f.Add("tenants: [{id: a, endpoints: [{id: e, url: &u !!str '${A}', auth: {bearer: *u}, secret: !ENV B}]}]")
	f.Fuzz(func(t *testing.T, text string) {
		m, err := Parse([]byte(text))
		if err != nil {
			return
		}
		require.Len(t, namesOf(m.eventTypes), len(m.eventTypes))
		for _, tenant := range m.tenants {
			require.NotEmpty(t, tenant.name)
			require.Len(t, namesOf(tenant.keys), len(tenant.keys))
			require.Len(t, namesOf(tenant.endpoints), len(tenant.endpoints))
		}
	})
}
