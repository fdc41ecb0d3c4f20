package svix

import (
	"testing"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"
	"github.com/svix/svix-webhooks/go/utils"

	"github.com/ringback-dev/ringback/test/harness"
)

func applications(t *testing.T, sys *harness.System) {
	apps, ctx, uid := newClient(t, sys, sys.AdminKey).Application, t.Context(), unique("customer")
	in := models.ApplicationIn{
		Name: "Acme", Uid: &uid, Metadata: &map[string]string{"plan": "pro"}, RateLimit: new(uint16(7)),
	}
	created := must(apps.Create(ctx, in, nil))(t)
	require.Regexp(t, `^app_\w{27}$`, created.Id)
	require.Equal(t, map[string]string{"plan": "pro"}, created.Metadata)
	require.EqualValues(t, 7, *created.ThrottleRate)
	require.Equal(t, created, must(apps.Get(ctx, uid))(t))
	require.Equal(t, 409, statusOf(apps.Create(ctx, in, nil)))
	in.Name = "Ignored"
	require.Equal(t, created, must(apps.GetOrCreate(ctx, in, nil))(t))

	patched := must(apps.Patch(ctx, uid, models.ApplicationPatch{Name: new("Acme Ltd")}))(t)
	require.True(t, patched.UpdatedAt.After(created.UpdatedAt))
	created.Name, created.UpdatedAt = "Acme Ltd", patched.UpdatedAt
	require.Equal(t, created, patched)
	require.Equal(t, created, must(apps.Patch(ctx, uid, models.ApplicationPatch{}))(t))
	require.Nil(t, must(apps.Patch(ctx, uid, models.ApplicationPatch{Uid: utils.NewNullableFromPtr[string](nil)}))(t).Uid)
	require.Equal(t, 404, statusOf(apps.Get(ctx, uid)))

	replaced := must(apps.Update(ctx, created.Id, models.ApplicationIn{Name: "New", Uid: &uid}))(t)
	require.Equal(t, map[string]string{}, replaced.Metadata)
	require.Nil(t, replaced.ThrottleRate)
	require.NoError(t, apps.Delete(ctx, uid))
	require.Equal(t, 404, statusOf(apps.Get(ctx, created.Id)))

	// PUT creates a missing application, and takes its uid from the body alone.
	again := decoded(t, sys.Admin.REST(t, "PUT", "/api/v1/app/ignored/", `{"name": "A", "uid": "`+uid+`"}`), 201)
	require.Equal(t, again["id"], must(apps.Get(ctx, uid))(t).Id)
	page := must(apps.List(ctx, &svix.ApplicationListOptions{Iterator: &created.Id, Limit: new(uint64(250))}))(t)
	require.Contains(t, idsOf(page.Data, func(a models.ApplicationOut) string { return a.Id }), again["id"])
}

func uidsNeverShadowIDs(t *testing.T, sys *harness.System) {
	a, native := newApp(t, sys), sys.Tenant(t)
	for uid, status := range map[string]int{native.ID: 409, a.id: 422, "-": 422, "_operator": 422, "a b": 422, "": 422} {
		require.Equal(t, status, statusOf(a.Application.Create(t.Context(), models.ApplicationIn{Name: "A", Uid: &uid}, nil)),
			uid)
	}
	require.Equal(t, native.ID, must(a.Application.Get(t.Context(), native.ID))(t).Id)
	require.Equal(t, 404, statusOf(a.Message.List(t.Context(), "-", nil)))
}

func applicationInTheBody(t *testing.T, sys *harness.System) {
	client, ctx, first, second := newClient(t, sys, sys.AdminKey), t.Context(), unique("a"), unique("b")
	message := models.MessageIn{
		EventType: "a", Payload: object{}, Application: &models.ApplicationIn{Name: "First", Uid: &first},
	}
	require.Equal(t, 422, statusOf(client.Message.Create(ctx, second, message, nil)))
	for range 2 {
		must(client.Message.Create(ctx, first, message, nil))(t)
	}
	require.Len(t, must(client.Message.List(ctx, first, nil))(t).Data, 2)

	access := models.AppPortalAccessIn{Application: &models.ApplicationIn{Name: "Second", Uid: &second}}
	must(client.Authentication.AppPortalAccess(ctx, second, access, nil))(t)
	require.Equal(t, "Second", must(client.Application.Get(ctx, second))(t).Name)
}
