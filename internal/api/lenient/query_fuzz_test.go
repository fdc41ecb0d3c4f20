package lenient

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func FuzzQuery(f *testing.F) {
	f.Add("states=pending,DELIVERY_STATE_EXPIRED&from=2026-03-03+08:05&pageSize=1e2&endpoint_ids=a&endpoint_ids=b")
	f.Add("from=9999-12-31&until=9999-12-31")
	f.Add("window=7d&step=5m")
	f.Add("update_mask=policy.timeout,url")
	f.Add("type=t&deliver_at=2026-03-03&body=YQ")
	f.Fuzz(func(t *testing.T, query string) {
		values, _ := url.ParseQuery(query)
		for _, into := range []proto.Message{
			new(pb.ListDeliveriesRequest), new(pb.GetTenantStatsRequest), new(pb.Event), new(pb.UpdateEndpointRequest),
		} {
			if Query(values, into) != nil {
				continue
			}
			_, err := proto.Marshal(into)
			require.NoError(t, err, "what was accepted can be sent on")
			if _, masked := into.(*pb.UpdateEndpointRequest); !masked { // The service validates the paths of a mask.
				_, err = protojson.Marshal(into)
				require.NoError(t, err, "its times and durations are in range")
			}
		}
	})
}
