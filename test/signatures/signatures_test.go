// Package signatures_test tests Endpoint.signature. It applies the recipes in docs/signatures.md, and verifies the
// requests with the vendors' own libraries for Node.js or by their documented rules.
package signatures_test

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const (
	// secret looks like a Standard Webhooks secret, but must be used as text and not decoded.
	secret = "whsec_c2VjcmV0 å"
	body   = `{"id": "evt_1",  "note": "blåbær {timestamp}"}`
	mask   = "********"
)

func TestSignatures(t *testing.T) {
	harness.Up(t).RunSubtests(t, gitHub, stripe, shopify, slack, secretIsACredential)
}

// deliver applies a vendor's recipe from the manual to a new endpoint, and returns the request for one event.
func deliver(t *testing.T, sys *harness.System, vendor string) harness.Request {
	page, err := os.ReadFile(filepath.Join(harness.Root(t), "docs", "signatures.md"))
	require.NoError(t, err)
	recipe := regexp.MustCompile("(?s)### " + vendor + "\n.*?```yaml\n(.*?)```").FindSubmatch(page)
	require.NotNil(t, recipe)

	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	file := "tenants:\n- id: " + tenant.ID + "\n  endpoints:\n  - url: " + receiver.URL + "\n    id: e\n    " +
		strings.ReplaceAll(string(recipe[1]), "\n", "\n    ")
	apply := harness.Command(t, "apply", "-f", harness.WriteFile(t, "recipe.yaml", file),
		"--grpc-addr", sys.Process(harness.Ingest).GRPCAddr)
	apply.Env = append(apply.Env, "RINGBACK_KEY="+tenant.Secret, "WEBHOOK_SECRET="+secret)
	apply.Launch(t)
	require.Zero(t, apply.Wait(t), apply.Log())

	tenant.Send(body)
	request := receiver.Await(1)[0]
	require.Equal(t, body, string(request.Body))
	require.NotEmpty(t, request.Header.Get("Webhook-Signature"), "the profile's own signature is still sent")
	return request
}

// requireVerified checks that a vendor's library accepts a signature for the body, and rejects it for another.
func requireVerified(t *testing.T, vendor, signature string, body []byte) {
	verify := func(body []byte) string {
		node := exec.CommandContext(t.Context(), "node", "verify.js", vendor, secret, signature)
		var stderr strings.Builder
		node.Dir, node.Env = "javascript", harness.Environ(t.TempDir())
		node.Stdin, node.Stderr = bytes.NewReader(body), &stderr
		output, err := node.Output()
		require.NoError(t, err, "if Node.js or a package is missing, run scripts/install-test-needs\n%s", &stderr)
		return strings.TrimSpace(string(output))
	}
	require.Equal(t, "true", verify(body))
	require.Equal(t, "false", verify(append([]byte(" "), body...)))
}

func sum(content string) []byte {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(content))
	return mac.Sum(nil)
}

func gitHub(t *testing.T, sys *harness.System) {
	request := deliver(t, sys, "GitHub")
	requireVerified(t, "github", request.Header.Get("X-Hub-Signature-256"), request.Body)
	require.Equal(t, request.ID(), request.Header.Get("X-GitHub-Delivery"))
}

func stripe(t *testing.T, sys *harness.System) {
	request := deliver(t, sys, "Stripe")
	requireVerified(t, "stripe", request.Header.Get("Stripe-Signature"), request.Body)
}

func shopify(t *testing.T, sys *harness.System) {
	request := deliver(t, sys, "Shopify")
	require.Equal(t, base64.StdEncoding.EncodeToString(sum(body)), request.Header.Get("X-Shopify-Hmac-Sha256"))
}

func slack(t *testing.T, sys *harness.System) {
	request := deliver(t, sys, "Slack")
	timestamp := request.Header.Get("X-Slack-Request-Timestamp")
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	require.NoError(t, err)
	require.WithinDuration(t, request.At, time.Unix(seconds, 0), 5*time.Minute)
	require.Equal(t, "v0="+hex.EncodeToString(sum("v0:"+timestamp+":"+body)), request.Header.Get("X-Slack-Signature"))
}

func secretIsACredential(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	created := tenant.Endpoint(&pb.Endpoint{
		Id: "e", Url: receiver.URL, Signature: &pb.Signature{Header: "X-Mac", Secret: secret},
	})
	require.Equal(t, mask, created.GetSignature().GetSecret())
	update := func(e *pb.Endpoint, paths ...string) (*pb.Endpoint, error) {
		return tenant.API.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
			TenantId: tenant.ID, Id: "e", Endpoint: e, UpdateMask: &fieldmaskpb.FieldMask{Paths: paths},
		})
	}

	// Neither sending the mask back, nor an update from a client that does not know the field, changes it.
	_, err := update(created, "*")
	require.NoError(t, err)
	_, err = update(&pb.Endpoint{Url: receiver.URL}, "*")
	require.NoError(t, err)
	delivery := tenant.Send(body)
	request := receiver.Await(1)[0]
	require.Equal(t, hex.EncodeToString(sum(string(request.Body))), request.Header.Get("X-Mac"), "it signs the envelope")

	tenant.AwaitState(delivery, harness.Delivered)
	preview, err := tenant.API.PreviewRequest(t.Context(), &pb.PreviewRequestRequest{TenantId: tenant.ID, Id: delivery})
	require.NoError(t, err)
	require.Equal(t, mask, preview.GetHeaders()["X-Mac"])

	cleared, err := update(&pb.Endpoint{}, "signature")
	require.NoError(t, err)
	require.Nil(t, cleared.GetSignature())
	_, err = update(created, "signature")
	harness.RequireCode(t, err, codes.InvalidArgument, "signature.secret", "give the real value")
}
