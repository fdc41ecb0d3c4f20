package profiles

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// walkThrough runs the sh blocks of an example's README as one script.
func walkThrough(t *testing.T, sys *harness.System, example string) (output string, receiver *harness.Receiver) {
	t.Helper()
	var script strings.Builder
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(exampleFile(t, example,
		"README.md"), -1) {
		script.WriteString(block[1])
	}
	receiver = harness.NewReceiver(t)
	cmd := exec.CommandContext(t.Context(), "sh", "-euc", script.String())
	cmd.Dir = filepath.Join(harness.Root(t), "examples", example)
	cmd.Env = append(harness.Environ(t.TempDir()), "RINGBACK="+sys.URL, "RECEIVER="+receiver.URL,
		"ADMIN_KEY="+sys.AdminKey)
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out), receiver
}

func exampleFile(t *testing.T, example, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(harness.Root(t), "examples", example, name))
	require.NoError(t, err)
	return string(data)
}

// A change is a modification of a sample event, and whether the schema accepts the result.
type change struct {
	eventType, field string
	value            any // The value absent removes the field.
	valid            bool
}

const absent = "(absent)"

func requireSchemas(t *testing.T, sys *harness.System, example string, changes ...change) {
	tenant := sys.Tenant(t)
	for _, c := range changes {
		event := decode[map[string]any](t, []byte(exampleFile(t, example, "events/"+c.eventType+".json")))
		event[c.field] = c.value
		if c.value == absent {
			delete(event, c.field)
		}
		body, err := json.Marshal(event)
		require.NoError(t, err)
		if err := tryPublish(t, tenant, c.eventType, string(body)); c.valid {
			require.NoError(t, err, "%v", c)
		} else {
			harness.RequireCode(t, err, codes.InvalidArgument, c.field)
		}
	}
}

func dpsWalkThrough(t *testing.T, sys *harness.System) {
	output, receiver := walkThrough(t, sys, "dps")
	require.Contains(t, output, "/reasons")
	require.Contains(t, output, "refused, as it should be")
	secret := regexp.MustCompile(`whsec_[^"]+`).FindString(exampleFile(t, "dps", "README.md"))
	var types []string
	for _, request := range receiver.Await(3) {
		require.NoError(t, verify(t, secret, request.Header, request.Body))
		eventType := decode[struct{ Type string }](t, request.Body).Type
		require.Contains(t, string(request.Body), exampleFile(t, "dps", "events/"+eventType+".json"))
		types = append(types, eventType)
	}
	require.ElementsMatch(t, []string{"submission.preserved", "submission.rejected", "dissemination.delivered"}, types)

	requireSchemas(t, sys, "dps",
		change{"submission.preserved", "archiveId", absent, false},
		change{"submission.rejected", "reasons", []any{map[string]any{"code": "X"}}, false},
		change{"dissemination.delivered", "sumSizeInBytes", "48211968", true},
		change{"dissemination.delivered", "sumSizeInBytes", "48 MB", false},
		change{"dissemination.delivered", "sumSizeInBytes", 1.5, false},
		change{"dissemination.delivered", "files", []any{map[string]any{"filename": "a"}}, false},
	)
}

func crossrefWalkThrough(t *testing.T, sys *harness.System) {
	output, receiver := walkThrough(t, sys, "crossref")
	require.Contains(t, output, `"delivery_ids":[]`)
	require.True(t, strings.HasSuffix(output, exampleFile(t, "crossref", "events/crossref.submission.xml")), output)
	var tracked []string
	for _, request := range receiver.Await(2) {
		require.Equal(t, "org.example.fjord.1", request.Header.Get("Crossref-Notify-Endpoint"))
		tracked = append(tracked, request.Header.Get("Crossref-External-Id"))
	}
	require.ElementsMatch(t, []string{"test-1", "deposit-14.xml"}, tracked)
}

func orcidWalkThrough(t *testing.T, sys *harness.System) {
	output, receiver := walkThrough(t, sys, "orcid")
	require.Contains(t, output, "201 Created")
	harness.Await(t, func() bool {
		page, err := sys.Admin.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{
			TenantId: "fjord-university", States: []pb.DeliveryState{harness.Delivered, harness.Coalesced},
		})
		return err == nil && len(page.GetDeliveries()) == 3
	}, "the three changes have not ended")
	call := receiver.Await(1)[0]
	require.Equal(t, "/changed/0000-0002-1825-0097", call.URI)
	require.Empty(t, call.Body)
}

func notifyWalkThrough(t *testing.T, sys *harness.System) {
	_, receiver := walkThrough(t, sys, "notify")
	got := map[string]string{}
	for _, request := range receiver.Await(4) {
		got[string(request.Body)] = request.URI + " " + request.Header.Get("Authorization")
	}
	sample := func(eventType string) string { return exampleFile(t, "notify", "events/"+eventType+".json") }
	const receipts = "/receipts Bearer token-for-receipts"
	require.Equal(t, map[string]string{
		sample("delivery_status"): receipts, sample("complaint"): receipts, sample("returned_letter"): receipts,
		sample("inbound_sms"): "/texts Bearer token-for-texts",
	}, got)

	requireSchemas(t, sys, "notify",
		change{"delivery_status", "completed_at", nil, true},
		change{"delivery_status", "template_id", absent, true},
		change{"delivery_status", "a_later_key", 1, true},
		change{"delivery_status", "reference", absent, false},
		change{"delivery_status", "status", "sending", false},
		change{"delivery_status", "created_at", "2026-03-03T08:05:09Z", false},
		change{"inbound_sms", "message", nil, false},
		change{"complaint", "reference", nil, true},
		change{"returned_letter", "template_version", nil, true},
		change{"returned_letter", "template_id", nil, false},
	)
}
