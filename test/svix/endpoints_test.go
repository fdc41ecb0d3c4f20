package svix

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/svix/svix-webhooks/go/models"
	"github.com/svix/svix-webhooks/go/utils"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func endpoints(t *testing.T, sys *harness.System) {
	a, ctx, url := newApp(t, sys), t.Context(), harness.NewReceiver(t).URL+"/in"
	in := models.EndpointIn{
		Url: url, Uid: new("crm"), Description: new("Sales"), FilterTypes: []string{a.eventType()},
		Channels: []string{"eu"}, Metadata: &map[string]string{"team": "7"}, Version: new(uint16(3)),
		ThrottleRate: new(uint16(5)), Disabled: new(true),
	}
	created := must(a.Endpoint.Create(ctx, a.id, in, nil))(t)
	require.Regexp(t, `^ep_\w{27}$`, created.Id)
	require.Equal(t, &models.EndpointOut{
		Id: created.Id, CreatedAt: created.CreatedAt, UpdatedAt: created.CreatedAt, Url: url, Uid: in.Uid,
		Description: "Sales", FilterTypes: in.FilterTypes, Channels: in.Channels, Metadata: *in.Metadata, Version: 3,
		ThrottleRate: in.ThrottleRate, RateLimit: in.ThrottleRate, Disabled: new(true),
	}, created)
	require.Equal(t, created, must(a.Endpoint.Get(ctx, a.id, "crm"))(t))
	require.Equal(t, 409, statusOf(a.Endpoint.Create(ctx, a.id, in, nil)))

	patched := must(a.Endpoint.Patch(ctx, a.id, "crm", models.EndpointPatch{
		Uid: utils.NewNullable("sales"), Channels: utils.NewNullableFromPtr[[]string](nil),
	}))(t)
	created.Uid, created.Channels, created.UpdatedAt = new("sales"), nil, patched.UpdatedAt
	require.Equal(t, created, patched)
	require.Equal(t, 404, statusOf(a.Endpoint.Get(ctx, a.id, "crm")))

	must(a.Endpoint.Update(ctx, a.id, "sales", models.EndpointUpdate{Url: url}))(t)
	require.Subset(t, decoded(t, sys.Admin.REST(t, "GET", a.path+"/endpoint/"+created.Id, ""), 200), object{
		"uid": nil, "channels": nil, "eventTypes": nil, "filterTypes": nil, "throttleRate": nil, "disabled": false,
		"description": "", "metadata": object{}, "version": 1.0,
	})
	require.NoError(t, a.Endpoint.Delete(ctx, a.id, created.Id))
	require.Empty(t, must(a.Endpoint.List(ctx, a.id, nil))(t).Data)
	require.Nil(t, decoded(t, sys.Admin.REST(t, "PUT", a.path+"/endpoint/crm", `{"url": "`+url+`"}`), 201)["uid"])
}

func nativeSettingsStay(t *testing.T, sys *harness.System) {
	a, url := newApp(t, sys), harness.NewReceiver(t).URL
	before := a.native().Endpoint(&pb.Endpoint{Id: "crm", Url: url, Filter: "body.total > 1"})
	must(a.Endpoint.Update(t.Context(), a.id, "crm", models.EndpointUpdate{Url: url + "/v2"}))(t)
	after := must(sys.Admin.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: a.id, Id: "crm"}))(t)
	require.Equal(t, url+"/v2", after.GetUrl())
	require.Equal(t, before.GetFilter(), after.GetFilter())
	require.Equal(t, before.GetSecret(), after.GetSecret())
	require.Equal(t, pb.Profile_PROFILE_STANDARD, after.GetProfile())
}

func secrets(t *testing.T, sys *harness.System) {
	a, ctx, receiver := newApp(t, sys), t.Context(), harness.NewReceiver(t)
	imported := "whsec_" + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("k", 75)))
	id := a.endpoint(models.EndpointIn{Url: receiver.URL, Secret: &imported})
	current := func() string { return must(a.Endpoint.GetSecret(ctx, a.id, id))(t).Key }
	next := func() harness.Request {
		n := receiver.Count()
		a.send(models.MessageIn{})
		return receiver.Await(n + 1)[n]
	}
	keys := []string{current()}
	require.Equal(t, imported, keys[0])
	for range 10 {
		require.NoError(t, a.Endpoint.RotateSecret(ctx, a.id, id, models.EndpointSecretRotateIn{}, nil))
		keys = append(keys, current())
	}
	request := next()
	require.Len(t, strings.Fields(request.Header.Get("svix-signature")), 11)
	for _, key := range keys {
		require.NoError(t, verify(t, key, request))
	}

	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	require.NoError(t, a.Endpoint.RotateSecret(ctx, a.id, id, models.EndpointSecretRotateIn{
		Key: new("whsk_" + base64.StdEncoding.EncodeToString(private)), GracePeriodSeconds: new(uint32(0)),
	}, nil))
	require.Equal(t, "whpk_"+base64.StdEncoding.EncodeToString(public), current())
	request = next()
	require.Error(t, verify(t, keys[10], request))
	signature := must(base64.StdEncoding.DecodeString(strings.TrimPrefix(request.Header.Get("svix-signature"), "v1a,")))(t)
	signed := fmt.Appendf(nil, "%s.%s.%s",
		request.Header.Get("svix-id"), request.Header.Get("svix-timestamp"), request.Body)
	require.True(t, ed25519.Verify(public, signed, signature))
}

func headers(t *testing.T, sys *harness.System) {
	a, ctx, receiver := newApp(t, sys), t.Context(), harness.NewReceiver(t)
	id := a.endpoint(models.EndpointIn{Url: receiver.URL, Headers: &map[string]string{"X-Old": "1"}})
	require.Equal(t, map[string]string{"X-Old": "1"}, must(a.Endpoint.GetHeaders(ctx, a.id, id))(t).Headers)
	require.NoError(t, a.Endpoint.UpdateHeaders(ctx, a.id, id, models.EndpointHeadersIn{
		Headers: map[string]string{"Authorization": "Bearer hidden", "X-A": "1", "X-B": "2", "X-C": "3"},
	}))
	require.NoError(t, a.Endpoint.PatchHeaders(ctx, a.id, id, models.EndpointHeadersPatchIn{
		Headers: map[string]string{"x-a": "new"}, DeleteHeaders: []string{"X-B"},
	}))
	path := a.path + "/endpoint/" + id + "/headers"
	require.Equal(t, 204, sys.Admin.REST(t, "PATCH", path, `{"headers": {"x-c": null}}`).Status)
	decoded(t, sys.Admin.REST(t, "PATCH", path, `{"headers": {"Svix-Id": "1"}}`), 422)
	require.Equal(t,
		&models.EndpointHeadersOut{Headers: map[string]string{"x-a": "new"}, Sensitive: []string{"Authorization"}},
		must(a.Endpoint.GetHeaders(ctx, a.id, id))(t))
	a.send(models.MessageIn{})
	require.Equal(t, "Bearer hidden", receiver.Await(1)[0].Header.Get("Authorization"))
}

func examples(t *testing.T, sys *harness.System) {
	a, ctx, receiver := newApp(t, sys), t.Context(), harness.NewReceiver(t)
	withExample := must(a.EventType.Create(ctx, models.EventTypeIn{
		Name: unique("type"), Schemas: &object{"1": object{"examples": []any{object{"total": 12}}}},
	}, nil))(t).Name
	id := a.endpoint(models.EndpointIn{Url: receiver.URL, Channels: []string{"other"}})
	for n, example := range [][2]string{{withExample, `{"total": 12}`}, {"svix.ping", `{"success": true}`}} {
		sent := must(a.Endpoint.SendExample(ctx, a.id, id, models.EventExampleIn{EventType: example[0]}, nil))(t)
		request := receiver.Await(n + 1)[n]
		require.Equal(t, sent.Id, request.Header.Get("svix-id"))
		require.JSONEq(t, example[1], string(request.Body))
	}
	require.Equal(t, 400,
		statusOf(a.Endpoint.SendExample(ctx, a.id, id, models.EventExampleIn{EventType: a.eventType()}, nil)))
}
