package registry

import (
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// isCandidate reports whether the index finds an endpoint with the pattern for an event of the type.
func isCandidate(pattern, eventType string) bool {
	index, tenant := newEndpointIndex(), id.NewUID()
	index.add("row", &Endpoint{Spec: &pb.Endpoint{EventTypes: []string{pattern}}, UID: id.NewUID(), Tenant: tenant})
	return len(index.candidates(tenant, eventType, nil)) == 1
}

func TestPatterns(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ pattern, matches, misses string }{
		{"*", "a a.b * .", ""},
		{"order.paid", "order.paid", "order order.paid.late Order.paid order.*"},
		{"order.*", "order.paid order.item.added order.*", "order order. orders.paid my.order.paid"},
		{"*.created", "order.created order.item.created .created", "created order.created.late order.recreated"},
		{"invoice*", "invoice invoice.paid invoices", "invoic my.invoice"},
		{"order.*.added", "order.item.added order.a.b.added", "order.added order.item.removed"},
		{"order.it*", "order.it order.item.added", "order.paid"},
		{"*paid*", "paid order.paid.late unpaid", "pai.d"},
		{"*.item.*", "order.item.added", "order.item order.item."},
		{"a*a", "aa aba", "a ab"},
		{"a**b", "ab a.b", "ba"},
		{"*ab*ab", "abab aabcab", "ab aba"},
		{"a?[b]", "a?[b]", "aab"},
	} {
		for eventType := range strings.FieldsSeq(c.matches) {
			require.True(t, isCandidate(c.pattern, eventType), "%s should match %s", c.pattern, eventType)
		}
		for eventType := range strings.FieldsSeq(c.misses) {
			require.False(t, isCandidate(c.pattern, eventType), "%s should not match %s", c.pattern, eventType)
		}
	}
}

func TestCoversPattern(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ wider, covers, misses string }{
		{"*", "* a a.* *.b", ""},
		{"order.*", "order.* order.paid order.*.added order.it*", "order. order.** order* * *.paid"},
		{"*.created", "*.created order.created order.*.created", "order.* *created *.created*"},
		{"order.paid", "order.paid", "order.paid* order.*"},
	} {
		for pattern := range strings.FieldsSeq(c.covers) {
			require.True(t, CoversPattern([]string{"x", c.wider}, pattern), "%s should cover %s", c.wider, pattern)
		}
		for pattern := range strings.FieldsSeq(c.misses) {
			require.False(t, CoversPattern([]string{"x", c.wider}, pattern), "%s should not cover %s", c.wider, pattern)
		}
	}
}

// FuzzPattern compares the matcher and the index with a regular expression.
func FuzzPattern(f *testing.F) {
	f.Add("order.*", "order.")
	f.Add("order.**", "order.")
	f.Add("*.a*b.*", "x.ab.ab.c")
	f.Fuzz(func(t *testing.T, pattern, eventType string) {
		if !utf8.ValidString(pattern) || !utf8.ValidString(eventType) || len(pattern) > 256 {
			return
		}
		expression := strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*")
		if strings.HasSuffix(pattern, ".*") {
			expression += "."
		}
		want := regexp.MustCompile(`(?s)^` + expression + `$`).MatchString(eventType)
		require.Equal(t, want, matchesPattern(pattern, eventType))
		require.Equal(t, want, isCandidate(pattern, eventType))
	})
}

func TestWarnings(t *testing.T) {
	t.Parallel()
	empty, filled := &Registry{cache: newCache()}, &Registry{cache: newCache()}
	filled.eventTypes = map[string]*EventType{"order.paid": {}, "odd, but listed": {}}
	for _, c := range []struct {
		registry         *Registry
		pattern, warning string
	}{
		{empty, "anything", ""},
		{empty, "a.b, c.d", "several types"},
		{empty, "a.b c.d", "several types"},
		{empty, "a.b|c.d", "several types"},
		{empty, "order.>", "only wildcard"},
		{empty, "order.{paid,sent}", "only wildcard"},
		{empty, `"order.paid"`, "literally"},
		{filled, "*", ""},
		{filled, "order.paid", ""},
		{filled, "*.paid", ""},
		{filled, "odd, but listed", ""},
		{filled, "ringback.endpoint.*", ""},
		{filled, "order.payed", "not in the catalogue"},
		{filled, "Order.Paid", "case-sensitive"},
		{filled, "invoice.*", "matches no event type"},
	} {
		warnings := c.registry.Warnings(&Endpoint{Spec: &pb.Endpoint{EventTypes: []string{c.pattern}}})
		if c.warning == "" {
			require.Empty(t, warnings, c.pattern)
			continue
		}
		require.Len(t, warnings, 1, c.pattern)
		require.Contains(t, warnings[0], c.warning)
	}
	many := &Endpoint{Spec: &pb.Endpoint{EventTypes: strings.Split("abcdefghijklmnop", "")}}
	require.Len(t, filled.Warnings(many), maxWarnings+1)
}
