package svix

import (
	"testing"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"
	"github.com/svix/svix-webhooks/go/utils"

	"github.com/ringback-dev/ringback/test/harness"
)

func typeNames(t *testing.T, client *svix.Svix, includeArchived bool) []string {
	t.Helper()
	options := &svix.EventTypeListOptions{IncludeArchived: &includeArchived, Limit: new(uint64(250))}
	return idsOf(must(client.EventType.List(t.Context(), options))(t).Data,
		func(e models.EventTypeOut) string { return e.Name })
}

func eventTypes(t *testing.T, sys *harness.System) {
	a, ctx, name := newApp(t, sys), t.Context(), unique("type")
	schemas := object{"1": object{"type": "object", "required": []any{"never"}}}
	in := models.EventTypeIn{Name: name, Description: "Paid", Schemas: &schemas}
	created := must(a.EventType.Create(ctx, in, nil))(t)
	require.Equal(t, schemas, *created.Schemas)
	require.Equal(t, created, must(a.EventType.Get(ctx, name))(t))
	require.Equal(t, "event_type_exists",
		decoded(t, sys.Admin.REST(t, "POST", "/api/v1/event-type", `{"name": "`+name+`", "description": ""}`), 409)["code"])
	a.send(models.MessageIn{EventType: name}) // Payloads are not checked against the schemas.
	for withContent, want := range map[bool]*object{true: &schemas, false: nil} {
		options := &svix.EventTypeListOptions{WithContent: &withContent, Iterator: new(name[:len(name)-1])}
		require.Equal(t, want, must(a.EventType.List(ctx, options))(t).Data[0].Schemas)
	}

	patched := must(a.EventType.Patch(ctx, name, models.EventTypePatch{Deprecated: new(true)}))(t)
	require.True(t, patched.Deprecated)
	require.Equal(t, schemas, *patched.Schemas)
	invalid := models.EventTypePatch{Schemas: utils.NewNullable(object{"1": object{"type": 7}})}
	require.Equal(t, 422, statusOf(a.EventType.Patch(ctx, name, invalid)))
	replaced := must(a.EventType.Update(ctx, name, models.EventTypeUpdate{Description: "New"}))(t)
	require.False(t, replaced.Deprecated)
	require.Nil(t, replaced.Schemas)
	require.Equal(t, created.CreatedAt, replaced.CreatedAt)

	require.NoError(t, a.EventType.Delete(ctx, name, nil))
	require.NotContains(t, typeNames(t, a.Svix, false), name)
	require.Contains(t, typeNames(t, a.Svix, true), name)
	subscriber := models.EndpointIn{Url: harness.NewReceiver(t).URL, FilterTypes: []string{name}}
	require.Equal(t, 422, statusOf(a.Endpoint.Create(ctx, a.id, subscriber, nil)))
	require.False(t, *must(a.EventType.Create(ctx, in, nil))(t).Archived)

	require.NoError(t, a.EventType.Delete(ctx, name, &svix.EventTypeDeleteOptions{Expunge: new(true)}))
	require.Equal(t, 404, statusOf(a.EventType.Patch(ctx, name, models.EventTypePatch{})))
	decoded(t, sys.Admin.REST(t, "DELETE", "/api/v1/event-type/"+name, ""), 404)
	decoded(t, sys.Admin.REST(t, "PUT", "/api/v1/event-type/"+name, `{"description": ""}`), 201)
}
