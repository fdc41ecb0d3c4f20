package cli_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	harness.Up(t).RunSubtests(t,
		backupIsPrivate, backupNeedsAnAdministrator, backupAndRestoreShowProgress, restoreRefuses, restoreIntoNATS)
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return data
}

// takeBackup returns the path of a new backup, and a shell that has the master key.
func takeBackup(t *testing.T, sys *harness.System) (string, shell) {
	file := filepath.Join(t.TempDir(), "ringback.backup")
	asAdmin(t, sys).ok("backup", file)
	return file, newShell(t).with("RINGBACK_MASTER_KEY=" + sys.MasterKey)
}

// readFolder returns the contents of all files in a folder and its subfolders.
func readFolder(t *testing.T, folder string) (content []byte) {
	require.NoError(t, filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			content = append(content, readFile(t, path)...)
		}
		return err
	}))
	return content
}

func backupIsPrivate(t *testing.T, sys *harness.System) {
	tenant, sh := sys.Tenant(t), asAdmin(t, sys).with("RINGBACK_TENANT=ignored")
	tenant.Publish(&pb.Event{Body: []byte(`"a confidential body"`)})
	file := harness.WriteFile(t, "backup", "an older backup")
	require.NoError(t, os.Chmod(file, 0o644))
	var result struct{ Bytes int64 }
	require.NoError(t, json.Unmarshal([]byte(sh.ok("backup", file, "--json")), &result))
	info, err := os.Stat(file)
	require.NoError(t, err)
	require.Equal(t, fs.FileMode(0o600), info.Mode())
	require.Equal(t, info.Size(), result.Bytes)

	restored := t.TempDir() // The backup is compressed, so its restored form is searched too.
	sh.with("RINGBACK_MASTER_KEY="+sys.MasterKey).ok("restore", file, "--data-dir", restored)
	content := append(readFolder(t, restored), readFile(t, file)...)
	require.True(t, bytes.Contains(content, []byte(tenant.ID)), "what is stored unencrypted can be found")
	rawKey, err := base64.StdEncoding.DecodeString(sys.MasterKey)
	require.NoError(t, err)
	for _, secret := range []string{sys.AdminKey, sys.MasterKey, string(rawKey), tenant.Secret, "a confidential body"} {
		require.False(t, bytes.Contains(content, []byte(secret)), "the backup contains %q", secret)
	}
	has(t, asAdmin(t, sys).ok("changes"), "backup.started")
}

func backupNeedsAnAdministrator(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	file := harness.WriteFile(t, "backup", "an older backup")
	has(t, sh.fails(exitDenied, "backup", file), "needs the admin key")
	require.Equal(t, "an older backup", string(readFile(t, file)))
	left, err := os.ReadDir(filepath.Dir(file))
	require.NoError(t, err)
	require.Len(t, left, 1)

	sh = asAdmin(t, sys)
	has(t, sh.fails(exitUsage, "backup", file, "--tenant", tenant.ID), "covers all tenants")
	has(t, sh.fails(exitUsage, "backup", t.TempDir()), "not a regular file")
	has(t, sh.fails(exitFailed, "backup", filepath.Join(t.TempDir(), "missing", "backup")), "cannot write to the folder")
}

func backupAndRestoreShowProgress(t *testing.T, sys *harness.System) {
	sh := asAdmin(t, sys).with("RINGBACK_MASTER_KEY=" + sys.MasterKey)
	has(t, sh.onTerminal("backup", filepath.Join(t.TempDir(), "backup")), "Backing up", "%", "Saved the state of")
	piped := harness.WriteFile(t, "backup", sh.ok("backup", "-"))
	has(t, sh.onTerminal("restore", piped, "--data-dir", t.TempDir()),
		"Checking", "%", "Restoring", "%", "Restored the state of")
}

func restoreRefuses(t *testing.T, sys *harness.System) {
	file, sh := takeBackup(t, sys)
	intact, target := readFile(t, file), filepath.Join(t.TempDir(), "data")
	changed := slices.Clone(intact)
	changed[len(changed)-100] ^= 1
	for content, reason := range map[string]string{
		"":                             "not a Ringback backup",
		"tenants: [acme, globex]\n":    "not a Ringback backup",
		string(intact[:len(intact)/2]): "the backup is damaged: it ends too early",
		string(changed):                "the backup is damaged",
		string(intact) + "\n":          "the backup is damaged: data follows its end",
	} {
		damaged := harness.WriteFile(t, "backup", content)
		has(t, sh.fails(exitRefused, "restore", damaged, "--data-dir", target), reason, "Nothing was restored")
	}
	for key, reason := range map[string]string{
		"":                      "needs its master key",
		strings.Repeat("A", 43): "RINGBACK_MASTER_KEY is the wrong master key",
		"too short":             "must be the base64 of 32 bytes",
	} {
		has(t, sh.with("RINGBACK_MASTER_KEY="+key).fails(exitRefused, "restore", file, "--data-dir", target), reason)
	}
	has(t, sh.fails(exitUsage, "restore", file+".missing", "--data-dir", target), "no such file")
	has(t, sh.fails(exitUsage, "restore", "-", "--data-dir", target), "not a regular file")
	require.NoDirExists(t, target)

	has(t, sh.fails(exitRefused, "restore", file, "--data-dir", sys.DataDir), "the target is not empty")
	sh.ok("restore", file, "--data-dir", target)
	has(t, sh.fails(exitRefused, "restore", file, "--data-dir", target), "the target is not empty", "--data-dir")
}

func restoreIntoNATS(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Pause(tenant.Endpoint(&pb.Endpoint{Id: "held", Url: receiver.URL}).GetId())
	id := tenant.Send(`{}`)
	file, sh := takeBackup(t, sys)
	cluster := harness.Separate(t, harness.Set("master-key", sys.MasterKey), harness.Unstarted())
	cluster.Brokers[0].Start(t)
	sh = sh.with("RINGBACK_NATS_URL=" + cluster.NATSURL())

	// This stream makes the last step fail. The restore must remove what it has written, or the next would be refused.
	js := harness.JetStream(t, cluster.NATSURL())
	_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "OTHER", Subjects: []string{"ringback.notes.>"}})
	require.NoError(t, err)
	has(t, sh.fails(exitFailed, "restore", file), "restore RINGBACK_NOTES", "subjects overlap")
	require.NoError(t, js.DeleteStream(t.Context(), "OTHER"))

	sh.ok("restore", file)
	has(t, sh.fails(exitRefused, "restore", file), "the target is not empty: NATS already has the stream")
	cluster.Start(t)
	tenant.API = cluster.Client(tenant.API.Credentials)
	tenant.Resume("held")
	require.Equal(t, id, receiver.Await(1)[0].ID())
}

func TestABackupAfterAKeyRotationCanBeRestored(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("master-key", ""))
	up, tenant := sys.Process(harness.Ingest), sys.Tenant(t)
	keyFile, newKey := filepath.Join(sys.DataDir, "master.key"), sys.MasterKey
	oldKey := readFile(t, keyFile)
	before, _ := takeBackup(t, sys)
	up.Set("master-key", newKey)
	up.Set("previous-master-key-file", keyFile)
	up.Restart(t)
	up.AwaitLog(t, "master.key no longer opens the data")
	up.Restart(t) // The variable still names the file that has been renamed.
	after, withNewKey := takeBackup(t, sys)
	up.Stop(t)

	require.NoFileExists(t, keyFile)
	require.False(t, bytes.Contains(readFolder(t, sys.DataDir), []byte(newKey)), "the new key is in the data folder")
	retired, err := filepath.Glob(filepath.Join(sys.DataDir, "retired-key-*"))
	require.NoError(t, err)
	require.Len(t, retired, 1)
	require.Equal(t, oldKey, readFile(t, retired[0]))

	withOldKey := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(withOldKey, "master.key"), oldKey, 0o600))
	has(t, newShell(t).fails(exitRefused, "restore", after, "--data-dir", withOldKey), "is the wrong master key")
	newShell(t).ok("restore", before, "--data-dir", withOldKey)

	restored := harness.Up(t, harness.Set("master-key", newKey), harness.Unstarted())
	withNewKey.ok("restore", after, "--data-dir", restored.DataDir)
	restored.Start(t)
	require.NoFileExists(t, filepath.Join(restored.DataDir, "master.key"))
	require.Contains(t, asAdmin(t, restored).ids("tenants", "list"), tenant.ID)
}
