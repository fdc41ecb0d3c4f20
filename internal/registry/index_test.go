package registry

import (
	"fmt"
	"testing"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// BenchmarkMatchHooks matches broadcasts about 100 ORCID records, for a tenant that has one hook per record.
func BenchmarkMatchHooks(b *testing.B) {
	orcid, _ := profile.For(pb.Profile_PROFILE_ORCID)
	for _, hooks := range []int{100, 100_000} {
		b.Run(fmt.Sprint(hooks), func(b *testing.B) {
			r, tenant := &Registry{cache: newCache()}, id.NewUID()
			var events []Match
			for i := range hooks {
				record := fmt.Sprintf("%019d", i)
				r.endpoints.add(record, &Endpoint{
					Spec: &pb.Endpoint{Id: record, EventTypes: []string{"record.updated"}, Subjects: []string{record}},
					UID:  id.NewUID(), Tenant: tenant, Profile: &orcid,
				})
				if i%(hooks/100) == 0 {
					events = append(events, Match{Type: "record.updated", Subjects: []string{record}})
				}
			}
			for i := 0; b.Loop(); i++ {
				if found := r.Match(id.System, events[i%len(events)]); len(found) != 1 {
					b.Fatalf("%d hooks matched", len(found))
				}
			}
		})
	}
}
