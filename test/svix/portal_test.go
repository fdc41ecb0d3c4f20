package svix

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/svix/svix-webhooks/go/models"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func (a app) portal(in models.AppPortalAccessIn) *models.AppPortalAccessOut {
	a.t.Helper()
	return must(a.Authentication.AppPortalAccess(a.t.Context(), a.id, in, nil))(a.t)
}

func portalTokens(t *testing.T, sys *harness.System) {
	a, ctx := newApp(t, sys), t.Context()
	access := a.portal(models.AppPortalAccessIn{})
	portal := newClient(t, sys, access.Token)
	endpoint := must(portal.Endpoint.Create(ctx, a.id, models.EndpointIn{Url: harness.NewReceiver(t).URL}, nil))(t)
	must(portal.MessageAttempt.Resend(ctx, a.id, a.send(models.MessageIn{}), endpoint.Id, nil))(t)
	require.Equal(t, 404, statusOf(portal.Application.Get(ctx, newApp(t, sys).id)))
	require.Equal(t, 403, statusOf(portal.Authentication.AppPortalAccess(ctx, a.id, models.AppPortalAccessIn{}, nil)))

	// The URL opens the console, for as long as the token is valid.
	browser := sys.Client("")
	entered := browser.REST(t, "GET", strings.TrimPrefix(access.Url, sys.URL), "")
	cookie, _, _ := strings.Cut(entered.Header.Get("Set-Cookie"), ";")
	require.Contains(t, string(browser.REST(t, "GET", "/console/endpoints", "", "Cookie", cookie).Body), endpoint.Id)
	require.NoError(t, portal.Authentication.Logout(ctx, nil))
	require.Equal(t, 401, statusOf(portal.Application.Get(ctx, a.id)))
	require.Equal(t, 401, browser.REST(t, "GET", "/console/endpoints", "", "Cookie", cookie).Status)

	token := decoded(t, sys.Admin.REST(t, "POST", "/api/v1/auth/dashboard-access/"+a.id, ""), 200)["token"].(string)
	must(newClient(t, sys, token).Application.Get(ctx, a.id))(t)
}

func readOnlyAndExpiringTokens(t *testing.T, sys *harness.System) {
	a, ctx := newApp(t, sys), t.Context()
	endpoint := a.endpoint(models.EndpointIn{Url: harness.NewReceiver(t).URL, Disabled: new(true)})
	message := a.send(models.MessageIn{})
	for _, in := range []models.AppPortalAccessIn{
		{ReadOnly: new(true)}, {Capabilities: []models.AppPortalCapability{models.APPPORTALCAPABILITY_VIEW_BASE}},
	} {
		viewer := newClient(t, sys, a.portal(in).Token)
		must(viewer.Endpoint.Get(ctx, a.id, endpoint))(t)
		require.Equal(t, 403, statusOf(viewer.Endpoint.GetSecret(ctx, a.id, endpoint)))
		require.Equal(t, 403, statusOf(viewer.Endpoint.Patch(ctx, a.id, endpoint, models.EndpointPatch{})))
		require.Equal(t, 403, statusOf(viewer.MessageAttempt.Resend(ctx, a.id, message, endpoint, nil)))
		require.NoError(t, viewer.Authentication.Logout(ctx, nil))
	}
	brief := newClient(t, sys, a.portal(models.AppPortalAccessIn{Expiry: new(uint64(1))}).Token)
	harness.Await(t, func() bool { return statusOf(brief.Application.Get(ctx, a.id)) == 401 }, "the token does not expire")
}

func featureFlags(t *testing.T, sys *harness.System) {
	a, name := newApp(t, sys), unique("type")
	created := must(a.EventType.Create(t.Context(), models.EventTypeIn{Name: name, FeatureFlag: new("beta")}, nil))(t)
	require.Equal(t, []string{"beta"}, created.FeatureFlags)
	require.Contains(t, typeNames(t, a.Svix, false), name)
	const example = "an unreleased feature"
	decoded(t, sys.Admin.REST(t, "PUT", "/v1/event-types/"+name, `{"example": {"about": "`+example+`"}}`), 200)
	for flag, visible := range map[string]bool{"beta": true, "other": false} {
		token, receiver := a.portal(models.AppPortalAccessIn{FeatureFlags: []string{flag}}).Token, harness.NewReceiver(t)
		portal, native := newClient(t, sys, token), sys.Client(harness.Bearer(token))
		endpoint := a.endpoint(models.EndpointIn{Url: receiver.URL})
		must(native.TestEndpoint(t.Context(), &pb.TestEndpointRequest{TenantId: a.id, Id: endpoint, Type: name}))(t)
		require.Equal(t, visible, strings.Contains(string(receiver.Await(1)[0].Body), example))
		transformed := must(native.TestTransform(t.Context(), &pb.TestTransformRequest{
			TenantId: a.id, Id: a.native().Endpoint(&pb.Endpoint{Url: receiver.URL}).GetId(),
			Type: name, Transform: `{"body": body}`,
		}))(t)
		require.Equal(t, visible, strings.Contains(string(transformed.GetBody()), example))
		require.Equal(t, visible, slices.Contains(typeNames(t, portal, false), name))
		require.Equal(t, visible, statusOf(portal.EventType.Get(t.Context(), name)) == 0)
	}
}
