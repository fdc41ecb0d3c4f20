package svix

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"

	"github.com/ringback-dev/ringback/test/harness"
)

func runMoveScript(t *testing.T, from, to *harness.System) ([]byte, error) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "node", filepath.Join(harness.Root(t), "examples", "svix", "move.mjs"))
	cmd.Env = []string{
		"SVIX_SERVER_URL=" + from.URL, "SVIX_TOKEN=" + from.AdminKey, "RINGBACK_URL=" + to.URL, "ADMIN_KEY=" + to.AdminKey,
	}
	return cmd.CombinedOutput()
}

// A second Ringback stands in for the Svix server, since the script reads it only through Svix's API.
func TestTheMoveScriptKeepsIDsAndSecrets(t *testing.T) {
	t.Parallel()
	from, to, receiver, ctx := harness.Up(t), harness.Up(t), harness.NewReceiver(t), t.Context()
	old := newApp(t, from)
	eventType := old.eventType()
	must(old.Application.Patch(ctx, old.id, models.ApplicationPatch{Metadata: &map[string]string{"plan": "pro"}}))(t)
	endpoint := old.endpoint(models.EndpointIn{
		Url: receiver.URL, Uid: new("crm"), FilterTypes: []string{eventType},
		Headers: &map[string]string{"X-Team": "7", "Authorization": "hidden"},
	})
	require.NoError(t, old.EventType.Delete(ctx, eventType, nil))

	for range 2 {
		require.NoError(t, old.Endpoint.RotateSecret(ctx, old.id, endpoint, models.EndpointSecretRotateIn{}, nil))
		output, err := runMoveScript(t, from, to)
		require.NoError(t, err, "%s", output)
		require.Contains(t, string(output), "does not reveal the header Authorization")
	}

	moved := app{newClient(t, to, to.AdminKey), old.id, old.path, t, to}
	require.Equal(t, "pro", must(moved.Application.Get(ctx, old.id))(t).Metadata["plan"])
	require.Equal(t, endpoint, must(moved.Endpoint.Get(ctx, old.id, "crm"))(t).Id)
	require.True(t, *must(moved.EventType.Get(ctx, eventType))(t).Archived)
	moved.send(models.MessageIn{EventType: eventType})
	request := receiver.Await(1)[0]
	require.NoError(t, verify(t, must(old.Endpoint.GetSecret(ctx, old.id, endpoint))(t).Key, request))
	require.Equal(t, "7", request.Header.Get("X-Team"))

	// An endpoint whose filter is refused must not receive everything, and must not keep the others from being copied.
	expunged := old.eventType()
	refused := old.endpoint(models.EndpointIn{Url: receiver.URL, FilterTypes: []string{expunged}})
	require.NoError(t, old.EventType.Delete(ctx, expunged, &svix.EventTypeDeleteOptions{Expunge: new(true)}))
	later := newApp(t, from)
	output, err := runMoveScript(t, from, to)
	require.Error(t, err, "%s", output)
	require.Contains(t, string(output), "Could not copy the endpoint "+refused)
	require.True(t, *must(moved.Endpoint.Get(ctx, old.id, refused))(t).Disabled)
	must(moved.Application.Get(ctx, later.id))(t)
	require.True(t, *must(moved.EventType.Get(ctx, eventType))(t).Archived)
}
