package registry_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A generator makes random endpoints and events from a small vocabulary, so that matches and near misses are common.
type generator struct{ *rand.Rand }

func (c generator) pick(words ...string) string { return words[c.IntN(len(words))] }

func (c generator) eventType() string {
	name := c.pick("a", "ab", "b", "*", ">", "a b")
	for range c.IntN(3) {
		name += "." + c.pick("a", "ab", "", "*")
	}
	return name
}

func (c generator) subjects() []string {
	return []string{c.pick("s", "S"), c.pick("*", "a", "a.*")}[c.IntN(2):][:c.IntN(2)]
}

func (c generator) endpoint(tenantID, endpointID string) *pb.Endpoint {
	e := &pb.Endpoint{
		TenantId: tenantID, Id: endpointID, Profile: pb.Profile(1 + c.IntN(5)), Broadcasts: c.IntN(3) == 0,
		Subjects: append(c.subjects(), "t", "u")[:c.IntN(3)], Filter: c.pick("", "", "body.n > 0"),
	}
	for range 1 + c.IntN(3) {
		e.EventTypes = append(e.EventTypes, c.pick("*", c.eventType(), c.eventType(), c.eventType()+".*", "a.*",
			c.eventType()+"*", "*"+c.eventType()))
	}
	return e
}

// wants implements the documented matching rule directly, without an index.
func wants(e *pb.Endpoint, tenantID string, event registry.Match) bool {
	broadcast := tenantID == registry.AllTenants
	reached := e.GetTenantId() == tenantID ||
		broadcast && len(e.GetSubjects()) > 0 && (e.GetBroadcasts() || e.GetProfile() == pb.Profile_PROFILE_ORCID)
	about := len(e.GetSubjects()) == 0 ||
		slices.ContainsFunc(event.Subjects, func(s string) bool { return slices.Contains(e.GetSubjects(), s) })
	passes := e.GetFilter() == "" || string(event.JSON) == `{"n":1}` && (!broadcast || e.GetBroadcasts())
	return reached && about && passes && slices.ContainsFunc(e.GetEventTypes(), func(pattern string) bool {
		below := regexp.MustCompile(`\.\\\*$`).ReplaceAllString(regexp.QuoteMeta(pattern), "..+")
		return regexp.MustCompile("^" + strings.ReplaceAll(below, `\*`, ".*") + "$").MatchString(event.Type)
	})
}

func TestMatchingAgreesWithTheRuleWhileEndpointsChange(t *testing.T) {
	t.Parallel()
	r, _ := registrytest.Open(t)
	c := generator{rand.New(rand.NewPCG(1, 2))}
	uids := map[string]id.UID{
		registry.AllTenants: id.System, "x": registrytest.Tenant(t, r, "x").UID,
		"y": registrytest.Tenant(t, r, "y").UID,
	}
	endpoints, matches := map[string]*pb.Endpoint{}, 0
	for step := range 200 {
		e := c.endpoint(c.pick("x", "y"), fmt.Sprint(c.IntN(12)))
		tenant, name := uids[e.GetTenantId()], e.GetTenantId()+"/"+e.GetId()
		_, exists := endpoints[name]
		endpoints[name] = e
		var err error
		switch {
		case !exists:
			_, err = r.CreateEndpoint(t.Context(), tenant, e)
		case c.IntN(3) > 0:
			_, err = r.UpdateEndpoint(t.Context(), tenant, e.GetId(),
				func(s *storedpb.Endpoint) error { s.Endpoint = e; return nil })
		default:
			_, err = r.DeleteEndpoint(t.Context(), tenant, e.GetId())
			delete(endpoints, name)
		}
		require.NoError(t, err)

		for range 15 {
			tenantID := c.pick("x", "y", registry.AllTenants)
			event := registry.Match{
				Type: c.eventType(), Subjects: append(c.subjects(), "t", "u")[:c.IntN(3)],
				JSON: []byte(c.pick(`{"n":1}`, `{"n":0}`, `{}`, "")),
			}
			var want, got []string
			for name, e := range endpoints {
				if wants(e, tenantID, event) {
					want = append(want, name)
				}
			}
			for _, e := range r.Match(uids[tenantID], event) {
				got = append(got, e.Spec.GetTenantId()+"/"+e.Spec.GetId())
			}
			require.ElementsMatch(t, want, got, "step %d: tenant %s, %q", step, tenantID, event)
			matches += len(got)
		}
	}
	require.Greater(t, matches, 1000, "the draws are too sparse to show anything")
}

func TestAFilterIsBounded(t *testing.T) {
	t.Parallel()
	r, _ := registrytest.Open(t)
	for source, words := range map[string]string{
		"true" + strings.Repeat(" ", 4093):                         "4 KiB",
		strings.Repeat("(", 40) + "true" + strings.Repeat(")", 40): "recursion",
		"body.all(a, body.all(b, body.all(c, true)))":              "nesting",
	} {
		_, err := r.CompileFilter(source)
		require.ErrorContains(t, err, words)
	}
	_, err := r.CompileFilter("true" + strings.Repeat(" ", 4092))
	require.NoError(t, err)

	tenant := registrytest.Tenant(t, r, "x").UID
	_, err = r.CreateEndpoint(t.Context(), tenant, &pb.Endpoint{
		Id: "e", Profile: pb.Profile_PROFILE_STANDARD, EventTypes: []string{"*"},
		Filter: "body.all(a, body.all(b, a == b))",
	})
	require.NoError(t, err)
	for items, want := range map[int]int{10: 1, 10_000: 0} {
		require.Len(t, r.Match(tenant, registry.Match{
			Type: "t", JSON: []byte("[" + strings.Repeat("1,", items) + "1]"),
		}), want)
	}
}
