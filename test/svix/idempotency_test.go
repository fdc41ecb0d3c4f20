package svix

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func concurrently[T any](n int, call func() T) []T {
	results := make([]T, n)
	var calls sync.WaitGroup
	for i := range results {
		calls.Go(func() { results[i] = call() })
	}
	calls.Wait()
	return results
}

func repeatedRequests(t *testing.T, sys *harness.System) {
	a, ctx, url := newApp(t, sys), t.Context(), harness.NewReceiver(t).URL
	key := &svix.EndpointCreateOptions{IdempotencyKey: new("key")}
	require.Equal(t, 422, statusOf(a.Endpoint.Create(ctx, a.id, models.EndpointIn{}, key)), "a failure is not saved")
	created := concurrently(4, func() *models.EndpointOut {
		endpoint, _ := a.Endpoint.Create(ctx, a.id, models.EndpointIn{Url: url + "/" + unique("changed")}, key)
		return endpoint
	})
	require.NotNil(t, created[0])
	require.Equal(t, slices.Repeat(created[:1], 4), created)
	require.Len(t, must(a.Endpoint.List(ctx, a.id, nil))(t).Data, 1)

	// The key counts only for one token and one URL.
	other := newClient(t, sys, a.native().Key(pb.Scope_SCOPE_MANAGE).GetSecret())
	in := models.EndpointIn{Url: url}
	require.NotEqual(t, created[0].Id, must(other.Endpoint.Create(ctx, a.id, in, key))(t).Id)
	require.NotEqual(t, created[0].Id, must(a.Endpoint.Create(ctx, newApp(t, sys).id, in, key))(t).Id)

	require.NoError(t, a.Application.Delete(ctx, a.id))
	require.Equal(t, 404, statusOf(a.Endpoint.Create(ctx, a.id, in, key)), "the response is erased with its application")
}

func repeatedMessages(t *testing.T, sys *harness.System) {
	a, ctx := newApp(t, sys), t.Context()
	post := func(client *harness.Client, key, fields string) object {
		body := `{"eventType": "a", ` + fields + `}`
		return decoded(t, client.REST(t, "POST", a.path+"/msg", body, "idempotency-key", key), 202)
	}
	first := post(sys.Admin, "plain", `"payload": {"n": 1}`)
	require.Equal(t, first, post(sys.Admin, "plain", `"payload": {"n": 2}`))
	named := post(sys.Admin, "named", `"eventId": "order-1", "payload": {"n": 1}`)
	require.Equal(t, named, post(sys.Admin, "named", `"eventId": "order-1", "payload": {"n": 2}`))

	publisher := sys.Client(harness.Bearer(a.native().Key(pb.Scope_SCOPE_PUBLISH).GetSecret()))
	own := post(publisher, "plain", `"payload": {}`)
	require.NotEqual(t, first["id"], own["id"])
	require.Equal(t, own, post(publisher, "plain", `"payload": {}`))
	require.Len(t, must(a.Message.List(ctx, a.id, nil))(t).Data, 3)
}

func TestSavedResponsesAreEncryptedAndExpireButEventIDsStayTaken(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("idempotency-window", "3s"))
	a := newApp(t, sys)
	message := models.MessageIn{EventType: "a", Payload: object{}, EventId: new("order-1")}
	a.send(message)
	metadata := map[string]string{"plan": unique("private")}
	must(a.Application.Patch(t.Context(), a.id, models.ApplicationPatch{Metadata: &metadata}))(t)
	token := func() string {
		options := &svix.AuthenticationAppPortalAccessOptions{IdempotencyKey: new("key")}
		return must(a.Authentication.AppPortalAccess(t.Context(), a.id, models.AppPortalAccessIn{}, options))(t).Token
	}
	first, saved := token(), time.Now()
	requireNotStored(t, sys.DataDir, first, metadata["plan"])

	harness.Await(t, func() bool { return time.Since(saved) > 3*time.Second && token() != first },
		"the saved response does not expire")
	sys.Restart(t)
	require.Equal(t, 409, statusOf(a.Message.Create(t.Context(), a.id, message, nil)))
	require.Equal(t, metadata, must(a.Application.Get(t.Context(), a.id))(t).Metadata)
}

func TestOneTenantCannotFillTheStorageWithSavedResponses(t *testing.T) {
	t.Parallel()
	sys, ctx := harness.Up(t), t.Context()
	a, other, in := newApp(t, sys), newApp(t, sys), models.EndpointIn{Url: harness.NewReceiver(t).URL}
	token := func(of app) string { return of.portal(models.AppPortalAccessIn{}).Token }
	portal, key := newClient(t, sys, token(a)), &svix.EndpointCreateOptions{IdempotencyKey: new("key")}
	first := must(portal.Endpoint.Create(ctx, a.id, in, key))(t)

	service := pb.NewIdempotencyServiceClient(sys.Client(harness.Bearer(token(a))).IngestConn)
	var err error
	for n := 0; err == nil; n++ {
		require.Less(t, n, 140, "8 MiB hold only 128 responses")
		var begun *pb.BeginRequestResponse
		begun, err = service.BeginRequest(ctx, &pb.BeginRequestRequest{Key: []byte{byte(n)}})
		if err == nil {
			must(service.FinishRequest(ctx,
				&pb.FinishRequestRequest{Key: []byte{byte(n)}, Claim: begun.GetClaim(), Response: make([]byte, 64<<10)}))(t)
		}
	}
	require.ErrorContains(t, err, "limit of 8 MiB")
	require.Equal(t, first, must(portal.Endpoint.Create(ctx, a.id, in, key))(t), "saved responses are still returned")
	must(a.Endpoint.Create(ctx, a.id, in, nil))(t)
	must(newClient(t, sys, token(other)).Endpoint.Create(ctx, other.id, in, nil))(t)
}

func requireNotStored(t *testing.T, dir string, texts ...string) {
	t.Helper()
	require.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return nil // The broker creates and removes files while it runs.
		}
		data, _ := os.ReadFile(path)
		for _, text := range texts {
			require.False(t, bytes.Contains(data, []byte(text)), "%s holds %s", path, text)
		}
		return nil
	}))
}
