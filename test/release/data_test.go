// Package release tests compatibility between releases (stored data, flags and metrics), the completeness of the
// manual, and the release archives.
package release

import (
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

//nolint:gochecknoglobals // Test flags must be registered before the tests run.
var writeFormat = flag.Int("write-format", 0, "first write the data folder of this new format")

const (
	// century is a retention long enough that the archived data never expires.
	century   = "36500d"
	masterKey = "dGhlIG1hc3RlciBrZXkgb2YgdGhlIHRlc3QgZGF0YS4="
	tenantID  = "acme"
	notesFile = "contents.json"
	payload   = `{"z":1, "n":9007199254740993}`
)

// contents holds the ids and secrets that the test needs to check a data directory. It is stored in that directory.
type contents struct {
	Secret, SigningSecret, Token string
	Delivered, DeliveredEvent    string
	RetryDue, RetryInDecades     string
	InOrder                      []string
	UploadEvent, ErasedEvent     string
	// Format2 is nil in the folder of format 1.
	Format2 *format2Contents `json:",omitempty"`
}

func newSystem(t *testing.T) *harness.System {
	return harness.Up(t, harness.Unstarted(), harness.Set("master-key", masterKey),
		harness.Set("retention", century), harness.Set("idempotency-window", century))
}

func firstEvent() *pb.Event {
	return &pb.Event{Type: "done", Body: []byte(payload), Reference: "order-1", IdempotencyKey: "once"}
}

func tar(t *testing.T, args ...string) {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "tar", args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
}

// writeData creates the archive of a data directory in the current format. It leaves every endpoint paused, so that a
// later test that opens the directory sends nothing to this run's ports.
func writeData(t *testing.T, archive string) {
	_, err := os.Stat(archive)
	require.ErrorIs(t, err, fs.ErrNotExist, "the folder of a released format is never written again")
	sys := newSystem(t)
	sys.Start(t)
	tenant, healthy, failing := sys.NamedTenant(t, tenantID), harness.NewReceiver(t), harness.NewReceiver(t,
		harness.Body(500, "not now"))
	endpoint := func(id, url string, policy *pb.Policy) *pb.Endpoint {
		return tenant.Endpoint(&pb.Endpoint{
			Id: id, Url: url, EventTypes: []string{id}, Policy: policy,
			Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "token-" + id}},
		})
	}
	send := func(eventType string) string {
		return tenant.Publish(&pb.Event{Type: eventType, Body: []byte(payload)}).GetDeliveryIds()[0]
	}
	c := contents{
		Secret: tenant.Secret, SigningSecret: endpoint("due", failing.URL, harness.Retries(time.Minute)).GetSecret(),
	}
	endpoint("done", healthy.URL, nil)
	endpoint("later", failing.URL, harness.Retries(80*365*24*time.Hour))
	endpoint("ordered", healthy.URL, &pb.Policy{Ordered: new(true), Timeout: durationpb.New(time.Minute)})
	tenant.Pause("ordered")

	first := tenant.Publish(firstEvent())
	c.DeliveredEvent, c.Delivered = first.GetId(), first.GetDeliveryIds()[0]
	c.RetryDue, c.RetryInDecades, c.InOrder = send("due"), send("later"), []string{
		send("ordered"), send("ordered"), send("ordered"),
	}
	for _, id := range []string{c.Delivered, c.RetryDue, c.RetryInDecades} {
		tenant.AwaitAttempts(id, 1)
	}
	for _, id := range []string{"done", "due", "later"} {
		tenant.Pause(id)
	}

	var upload pb.UploadPayloadResponse
	tenant.API.REST(t, "POST", tenant.Path+"/payloads", "<result/>", "Content-Type", "text/xml").Decode(t, &upload)
	c.UploadEvent = tenant.Publish(&pb.Event{Type: "upload", PayloadId: upload.GetPayloadId()}).GetId()
	c.ErasedEvent = tenant.Publish(&pb.Event{Type: "erased", Body: []byte(payload)}).GetId()
	_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenantID, Id: c.ErasedEvent})
	require.NoError(t, err)
	sys.Admin.REST(t, "PUT", "/v1/event-types/checked", `{"schema": {"required": ["id"]}}`).Decode(t, &pb.EventType{})
	sys.Admin.REST(t, "POST", tenant.Path+"/keys",
		`{"id": "member", "secret": "a chosen secret", "scopes": ["hooks"]}`).Decode(t, &pb.Key{})
	tokens, err := sys.Client(harness.Basic("member", "a chosen secret")).IssueToken(t.Context(), &pb.IssueTokenRequest{})
	require.NoError(t, err)
	c.Token = tokens.GetAccessToken()
	c.Format2 = writeFormat2(t, sys)
	sys.Stop(t)

	notes, err := json.MarshalIndent(c, "", "  ")
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(sys.DataDir, notesFile), notes, 0o600))
	tar(t, "--exclude", "reserve", "-czf", archive, "-C", sys.DataDir, ".") // That file only takes up space.
}

func TestDataOfEveryFormatOpens(t *testing.T) {
	t.Parallel()
	if *writeFormat != 0 {
		writeData(t, fmt.Sprintf("testdata/format-%d.tar.gz", *writeFormat))
	}
	archives, err := filepath.Glob("testdata/format-*.tar.gz")
	require.NoError(t, err)
	require.NotEmpty(t, archives)
	for _, archive := range archives {
		for name, leftOut := range map[string]string{"as it is": "nothing", "without its history": "history.db*"} {
			t.Run(filepath.Base(archive)+" "+name, func(t *testing.T) {
				t.Parallel()
				sys := newSystem(t)
				require.NoError(t, os.MkdirAll(sys.DataDir, 0o700))
				tar(t, "--exclude", leftOut, "-xzf", archive, "-C", sys.DataDir)
				notes, err := os.ReadFile(filepath.Join(sys.DataDir, notesFile))
				require.NoError(t, err)
				var c contents
				require.NoError(t, json.Unmarshal(notes, &c))
				sys.Start(t)
				tenant := sys.ExistingTenant(t, tenantID, c.Secret)
				checkStoredData(t, sys, tenant, c)
				checkPendingDeliveries(t, tenant, c)
				if c.Format2 != nil {
					checkFormat2(t, sys, c.Format2)
				}
			})
		}
	}
}

func checkStoredData(t *testing.T, sys *harness.System, tenant *harness.Tenant, c contents) {
	require.Equal(t, "order-1", tenant.AwaitState(c.Delivered, harness.Delivered).GetReference())
	require.Equal(t, "not now", string(tenant.AwaitAttempts(c.RetryInDecades, 1)[0].GetResponseBody()))
	require.Len(t, tenant.Deliveries(nil), 6)
	for event, want := range map[string]string{c.DeliveredEvent: payload, c.UploadEvent: "<result/>"} {
		require.Equal(t, want, string(tenant.API.REST(t, "GET", tenant.Path+"/events/"+event+"/payload", "").Body))
	}
	erased, err := tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenantID, Id: c.ErasedEvent})
	require.NoError(t, err)
	require.NotNil(t, erased.GetErasedAt())

	again := tenant.Publish(firstEvent())
	require.True(t, again.GetDuplicate())
	require.Equal(t, c.DeliveredEvent, again.GetId())
	require.Equal(t, 400, tenant.API.REST(t, "POST", tenant.Path+"/events?type=checked", `{}`).Status)
	_, err = sys.Client(harness.Basic("member", "a chosen secret")).GetCaller(t.Context(), &pb.GetCallerRequest{})
	require.NoError(t, err)
	// An ORCID token is valid for twenty years. This one was issued when the archive was written.
	_, err = sys.Client(harness.Bearer(c.Token)).RegisterHook(t.Context(), &pb.RegisterHookRequest{
		Orcid: "0000-0002-1825-0097", Url: harness.NewReceiver(t).URL,
	})
	require.NoError(t, err)
}

func checkPendingDeliveries(t *testing.T, tenant *harness.Tenant, c contents) {
	resume := func(endpointID string) *harness.Receiver {
		receiver := harness.NewReceiver(t)
		tenant.Update(endpointID, &pb.Endpoint{Url: receiver.URL})
		tenant.Resume(endpointID)
		return receiver
	}
	later, due, ordered := resume("later"), resume("due"), resume("ordered")

	retried := due.Await(1)[0]
	verifier, err := standardwebhooks.NewWebhook(c.SigningSecret)
	require.NoError(t, err)
	require.NoError(t, verifier.Verify(retried.Body, retried.Header))
	require.True(t, strings.HasSuffix(string(retried.Body), payload+"}"), "%s", retried.Body)
	require.Equal(t, "Bearer token-due", retried.Header.Get("Authorization"))
	require.EqualValues(t, 2, tenant.AwaitState(c.RetryDue, harness.Delivered).GetAttemptCount())
	for i, request := range ordered.Await(len(c.InOrder)) {
		require.Equal(t, c.InOrder[i], request.ID())
	}
	require.Greater(t, tenant.AwaitState(c.RetryInDecades, harness.Pending).GetNextAttemptAt().AsTime().Year(), 2100)
	require.Zero(t, later.Count())
}
