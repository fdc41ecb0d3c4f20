package security

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testFailedLogins(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	key := chosenKey(t, sys, tenant, &pb.Key{
		Id: "user-" + tenant.ID, Secret: "correct horse", Scopes: []pb.Scope{read},
	})
	login := func(peer string, credentials harness.Credentials) codes.Code {
		_, err := sys.Client(credentials).GetCaller(from(t, peer), &pb.GetCallerRequest{})
		return status.Code(err)
	}
	const guesser, bystander = "198.51.100.1", "198.51.100.2"
	require.Equal(t, codes.Unauthenticated, login(guesser, harness.Bearer(key.GetSecret())),
		"a chosen secret needs its id")
	require.Equal(t, codes.Unauthenticated, login(guesser, harness.Basic(key.GetId(), "correct horsf")))
	require.Equal(t, codes.Unauthenticated, login(guesser, harness.Basic(key.GetId(), "")))
	for i := 0; login(guesser, harness.Bearer(fmt.Sprint("guess", i))) != codes.ResourceExhausted; i++ {
		require.Less(t, i, 500, "failed logins are not limited")
	}

	require.Equal(t, codes.Unauthenticated, login(bystander, harness.Bearer("guess")))
	for _, right := range []harness.Credentials{
		harness.Basic(key.GetId(), key.GetSecret()), tenant.API.Credentials, sys.Admin.Credentials,
	} {
		require.Equal(t, codes.OK, login(guesser, right), "the right key is never locked out")
	}
}

func testDeletedKey(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	key := chosenKey(t, sys, tenant, &pb.Key{
		Id: "leaver", Secret: "correct horse", Scopes: []pb.Scope{manage},
		OrcidTokens: []string{"an-imported-token-0123456789"},
	})
	client := clientOf(sys, key)
	tokens, err := client.IssueToken(t.Context(), &pb.IssueTokenRequest{})
	require.NoError(t, err)

	var calls []func() error
	var streams []pb.QueryService_WatchAttemptsClient
	for _, replica := range sys.Processes(harness.Query) {
		at := client.At(t, replica)
		streams = append(streams, watch(t, at, tenant.ID))
		calls = append(calls, func() error {
			_, err := at.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: tenant.ID})
			return err
		})
	}
	hook := &pb.RegisterHookRequest{Orcid: "0000-0002-1825-0097", Url: harness.NewReceiver(t).URL}
	for _, replica := range sys.Processes(harness.Ingest) {
		at := client.At(t, replica)
		calls = append(calls, func() error { _, err := at.GetCaller(t.Context(), &pb.GetCallerRequest{}); return err })
		for _, token := range []string{tokens.GetAccessToken(), key.GetOrcidTokens()[0]} {
			at := sys.Client(harness.Bearer(token)).At(t, replica)
			calls = append(calls, func() error { _, err := at.RegisterHook(t.Context(), hook); return err })
		}
	}
	for _, call := range calls {
		require.NoError(t, call())
	}

	deleteKey(t, sys, tenant, key)
	// This sleep is the guarantee under test: no call that starts more than a second later is admitted, however busy
	// the machine is.
	<-time.After(time.Second)
	for _, call := range calls {
		harness.RequireCode(t, call(), codes.Unauthenticated)
	}
	for _, stream := range streams {
		_, err := stream.Recv()
		harness.RequireCode(t, err, codes.Unauthenticated)
	}
}

func TestUpTakesSecretsAndSettingsAsWindowsSavesThem(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Unstarted(), harness.Set("admin-key", ""), harness.Set("master-key", ""),
		harness.Set("allow-net", ""),
		harness.Config("\uFEFFRetention: 20d\r\n\r\nallow_net:\r\n  - 127.0.0.1\r\nprofiles:\r\n  STANDARD: "+
			"{retry_delays: [5m, 15d]}\r\n"))
	up := sys.Process(harness.Ingest)
	up.Set("admin-key-file", harness.WriteFile(t, "admin.key", "\uFEFF"+sys.AdminKey+"\r\n"))
	up.Set("master-key-file", harness.WriteFile(t, "master.key",
		"\xff\xfe"+strings.Join(strings.Split(sys.MasterKey+"\r\n", ""), "\x00")+"\x00"))
	up.Start(t)
	endpoint := sys.Tenant(t).Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	require.Equal(t, 15*24*time.Hour, endpoint.GetEffectivePolicy().GetRetryDelays()[1].AsDuration())
	up.Stop(t)

	up.Args = []string{"up", "--config", harness.WriteFile(t, "ringback.yaml", "retention: 20d\nretension: 7d\n")}
	up.Launch(t)
	require.NotZero(t, up.Wait(t))
	require.Regexp(t, `line 2: unknown key .*retension`, up.Log())
}

func TestTheMasterKeyIsRotated(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	up, tenant, receiver := sys.Process(harness.Ingest), sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "a-private-token"}},
	})
	tenant.Pause(endpoint.GetId())
	published := tenant.Publish(&pb.Event{Body: []byte(`"private"`)})
	sys.Admin.REST(t, "PATCH", tenant.Path, `{"name":"Acme"}`).Decode(t, new(pb.Tenant))
	up.Stop(t)

	refusesToStart := func(key string) {
		t.Helper()
		up.Set("master-key", key)
		before := len(up.Log())
		up.Launch(t)
		require.NotZero(t, up.Wait(t))
		require.Regexp(t, "master key|MASTER_KEY", up.Log()[before:])
		require.NotContains(t, up.Log(), key)
	}
	raw := make([]byte, 32)
	_, _ = rand.Read(raw)
	next := base64.StdEncoding.EncodeToString(raw)
	refusesToStart(next)
	refusesToStart("too-short-and-no-base64")

	up.Set("master-key", next)
	up.Set("previous-master-key", sys.MasterKey)
	up.Start(t)
	up.AwaitLog(t, "everything is sealed under the new master key")
	up.Stop(t)
	up.Set("previous-master-key", "")
	refusesToStart(sys.MasterKey)

	up.Set("master-key", next)
	up.Start(t)
	tenant.Resume(endpoint.GetId())
	require.Equal(t, "Bearer a-private-token", receiver.Await(1)[0].Header.Get("Authorization"))
	payload, err := payloadOf(t, tenant.API, tenant.ID, published.GetId())
	require.NoError(t, err)
	require.Equal(t, `"private"`, payload)
	after, err := tenant.API.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: tenant.ID, Id: endpoint.GetId()})
	require.NoError(t, err)
	require.Equal(t, endpoint.GetSecret(), after.GetSecret())
	require.Contains(t, string(sys.Admin.REST(t, "GET", tenant.Path, "").Body), "Acme")
}
