package console_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func operatorEditsMetadata(t *testing.T, s site) {
	tenant, metadata := s.Tenant(t), map[string]string{"note": "two\nlines"}
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: harness.NewReceiver(t).URL, Metadata: metadata})
	customer, operator := s.visit(t, tenant), newTab(t, s.browser)
	operator.open(s.URL)
	operator.fill("key", s.AdminKey)
	operator.follow("Sign in")
	for _, b := range []*tab{customer, operator} {
		b.open(s.page("endpoint/edit", tenant.ID, "crm"))
		b.follow("Save changes")
		require.Equal(t, metadata, getEndpoint(t, tenant, "crm").GetMetadata())
	}
	require.NotContains(t, customer.text("main"), "note=")

	operator.open(s.page("endpoint/edit", tenant.ID, "crm"))
	operator.fill("metadata", "team=7")
	operator.follow("Save changes")
	operator.awaitText("main", "team=7")

	operator.open(s.URL + "/?tenant=" + tenant.ID)
	operator.click("Metadata")
	operator.fill("metadata", "plan=pro")
	operator.follow("Save metadata")
	saved, err := s.Admin.GetTenant(t.Context(), &pb.GetTenantRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	require.Equal(t, map[string]string{"plan": "pro"}, saved.GetMetadata())
}

func recoverAPausedSvixEndpoint(t *testing.T, s site) {
	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: harness.NewReceiver(t).URL, Profile: pb.Profile_PROFILE_SVIX})
	tenant.Pause("crm")
	id := tenant.Send(`{}`)
	tenant.AwaitState(id, harness.Cancelled)

	b := newTab(t, s.browser)
	b.open(link(t, tenant, `{"with_token": true}`))
	b.open(s.page("endpoint", tenant.ID, "crm"))
	b.awaitText("main", "are cancelled until it is resumed")
	b.follow("Resume and recover")
	tenant.AwaitState(id, harness.Delivered)
}
