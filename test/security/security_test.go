// Package security tests access control, the handling of secrets, limits and unusual input. Every address that it makes
// Ringback call is a listener that the test started.
package security

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const (
	publish = pb.Scope_SCOPE_PUBLISH
	read    = pb.Scope_SCOPE_READ
	hooks   = pb.Scope_SCOPE_HOOKS
	manage  = pb.Scope_SCOPE_MANAGE
)

// The tests that restart nothing share one system, each with tenants of its own.
func TestOneSystem(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	t.Cleanup(stall(t, sys))
	for name, test := range map[string]func(*testing.T, *harness.System){
		"access/every RPC":                 testEveryRPC,
		"access/every REST route":          testEveryRESTRoute,
		"access/Crossref and ORCID routes": testEveryOtherRoute,
		"access/Svix's routes":             testEverySvixRoute,
		"access/the console's routes":      testEveryConsoleRoute,
		"access/ids of another tenant":     testForeignIDs,
		"access/page tokens":               testForeignPageTokens,
		"access/streams":                   testForeignAttempts,
		"access/broadcasts":                testBroadcasts,
		"access/retrieve URLs":             testRetrieveURLs,
		"access/a recreated tenant":        testRecreatedTenant,
		"access/installation-wide keys":    testInstallationKeys,
		"access/a personal admin key":      testPersonalAdminKey,
		"access/failed logins":             testFailedLogins,
		"access/no read without a key":     testUnauthenticatedBodiesAreNotRead,
		"access/the quota":                 testQuota,
		"access/the change log":            testChangeLog,
		"secrets/a password in a URL":      testPasswordInURL,
		"secrets/an Authorization header":  testAuthorizationHeader,
		"text/in headers":                  testTextInHeaders,
		"text/in XML":                      testTextInXML,
		"text/in pages and payloads":       testTextInPages,
		"text/on a terminal":               testTextOnATerminal,
		"limits/an event":                  testEventLimits,
		"limits/a batch":                   testBatchLimits,
		"limits/an upload":                 testUploadLimit,
		"limits/an endpoint":               testEndpointLimits,
		"limits/a broadcast":               testBroadcastLimit,
		"limits/headers and nesting":       testRequestLimits,
		"limits/the rest is not read":      testRejectedWithoutReading,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, sys)
		})
	}
}

// These tests depend on the stores and the number of replicas, and inspect all stored data, so they run one at a time.
func TestEachDeployment(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB, ...harness.Option) *harness.System{
		"up": harness.Up, "separate": harness.Separate,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dns, collector := harness.NewDNS(t), harness.NewReceiver(t)
			dns.Resolve("inside.test", "127.0.0.1")
			sys := start(t, harness.Replicas(harness.Ingest, 2), harness.Replicas(harness.Query, 2),
				harness.Set("dns-server", dns.Addr),
				harness.Set("log-level", "debug"), harness.Set("otlp-endpoint", collector.URL),
				harness.Set("failing-after", "1ms"))
			t.Run("a deleted key stops working on every replica", func(t *testing.T) { testDeletedKey(t, sys) })
			t.Run("an allowed range never includes Ringback itself", func(t *testing.T) { testOwnAddresses(t, sys) })
			t.Run("erasing a payload", func(t *testing.T) { testErasePayload(t, sys) })
			t.Run("erasing a tenant", func(t *testing.T) { testEraseTenant(t, sys) })
			t.Run("text in the stores", func(t *testing.T) { testTextInStores(t, sys) })
			t.Run("no secret is kept or shown", func(t *testing.T) { testNoSecretIsKeptOrShown(t, sys, collector) })
		})
	}
}

// from returns the context of a call that a gateway forwards for a client at this address, which is never dialled.
func from(t *testing.T, client string) context.Context {
	return metadata.AppendToOutgoingContext(t.Context(), "x-forwarded-for", client)
}

func clientOf(sys *harness.System, key *pb.Key) *harness.Client {
	return sys.Client(harness.Basic(key.GetId(), key.GetSecret()))
}

func chosenKey(t *testing.T, sys *harness.System, tenant *harness.Tenant, key *pb.Key) *pb.Key {
	t.Helper()
	_, err := sys.Admin.CreateKey(t.Context(), &pb.CreateKeyRequest{TenantId: tenant.ID, Key: key})
	require.NoError(t, err)
	return key
}

func deleteKey(t *testing.T, sys *harness.System, tenant *harness.Tenant, key *pb.Key) {
	t.Helper()
	_, err := sys.Admin.DeleteKey(t.Context(), &pb.DeleteKeyRequest{TenantId: tenant.ID, Id: key.GetId()})
	require.NoError(t, err)
}

// upload sends size bytes, and stops as soon as the server has responded.
func upload(t *testing.T, tenant *harness.Tenant, piece []byte, size int) (*pb.UploadPayloadResponse, error) {
	t.Helper()
	stream, err := tenant.API.UploadPayload(t.Context())
	require.NoError(t, err)
	for left := size; left > 0 && err == nil; left -= len(piece) {
		err = stream.Send(&pb.UploadPayloadRequest{
			TenantId: tenant.ID, ContentType: "text/plain", Data: piece[:min(left, len(piece))],
		})
	}
	return stream.CloseAndRecv()
}

func payloadOf(t *testing.T, client *harness.Client, tenantID, eventID string) (string, error) {
	t.Helper()
	stream, err := client.GetPayload(t.Context(), &pb.GetPayloadRequest{TenantId: tenantID, Id: eventID})
	require.NoError(t, err)
	chunks, err := drain(stream)
	var payload strings.Builder
	for _, chunk := range chunks {
		payload.Write(chunk.GetData())
	}
	return payload.String(), err
}

func drain[T any](stream grpc.ServerStreamingClient[T]) ([]*T, error) {
	var all []*T
	for {
		message, err := stream.Recv()
		if err == io.EOF { //nolint:errorlint // Recv never wraps it.
			return all, nil
		} else if err != nil {
			return all, err
		}
		all = append(all, message)
	}
}

func watch(t *testing.T, client *harness.Client, tenantID string) pb.QueryService_WatchAttemptsClient {
	t.Helper()
	stream, err := client.WatchAttempts(t.Context(), &pb.WatchAttemptsRequest{TenantId: tenantID})
	require.NoError(t, err)
	_, err = stream.Header()
	require.NoError(t, err)
	return stream
}

// retrievePath returns the path of the retrieve URL in a Crossref callback.
func retrievePath(sys *harness.System, callback harness.Request) string {
	return strings.TrimPrefix(callback.Header.Get("Crossref-Retrieve-Url"), sys.URL)
}

// files maps the paths of files to their contents.
type files map[string][]byte

func filesIn(t *testing.T, dirs ...string) files {
	t.Helper()
	all := files{}
	for _, dir := range dirs {
		require.DirExists(t, dir)
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
			all[path], _ = os.ReadFile(path) // A file may be deleted during the walk.
			return nil
		})
	}
	return all
}

// with returns the paths of the files that contain text.
func (all files) with(text string) (paths []string) {
	for path, data := range all {
		if bytes.Contains(data, []byte(text)) {
			paths = append(paths, path)
		}
	}
	return paths
}
