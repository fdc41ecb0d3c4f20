package control

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testFilters(t *testing.T, sys *harness.System) {
	receiver, long := harness.NewReceiver(t), `{"l":[`+strings.Repeat("1,", 2000)+`1]}`
	for _, c := range []struct {
		filter, body string
		passes       bool
	}{
		{`type == "order.paid"`, `{}`, true},
		{`type.startsWith("invoice.")`, `{}`, false},
		{`"10.5555" in subjects`, `{}`, true},
		{`body.amount > 100 && body.currency == "EUR"`, `{"amount":100.5,"currency":"EUR"}`, true},
		{`body.amount > 100`, `{"amount":100}`, false},
		{`body.id == 9007199254740993`, `{"id":9007199254740993}`, true},
		{`body.id == 9007199254740993`, `{"id":9007199254740992}`, false},
		{`body.items.exists(i, i.sku == "a")`, `{"items":[{"sku":"b"},{"sku":"a"}]}`, true},
		{`body.missing == 1`, `{}`, false},
		{`!has(body.missing)`, `{}`, true},
		{`body.amount > 1`, `not JSON`, false},
		{`body.l.all(a, body.l.all(b, a == b))`, `{"l":[1,1,1]}`, true},
		{`body.l.all(a, body.l.all(b, a == b))`, long, false}, // True, but exceeds the cost limit.
	} {
		tenant := sys.Tenant(t)
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Filter: c.filter})
		published := tenant.Publish(&pb.Event{Type: "order.paid", Subjects: []string{"10.5555"}, Body: []byte(c.body)})
		require.Equal(t, c.passes, len(published.GetDeliveryIds()) == 1, "%s on %.40s", c.filter, c.body)
	}
}

func testBadFilters(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	for filter, says := range map[string]string{
		`type ==`:                                "column",
		`amount > 1`:                             "amount",
		`type`:                                   "true or false",
		`type.matches("(")`:                      "matches",
		strings.Repeat("true && ", 600) + "true": "4 KiB",
		strings.Repeat("(", 100) + "true" + strings.Repeat(")", 100): "recursion",
	} {
		_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
			TenantId: tenant.ID, Endpoint: &pb.Endpoint{Url: url, Filter: filter},
		})
		harness.RequireCode(t, err, codes.InvalidArgument, "filter", says)
	}
}
