package release

import (
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/reflect/protoregistry"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(harness.Root(t), path))
	require.NoError(t, err)
	return string(data)
}

// find returns the distinct values of the first capture group in all matches, sorted.
func find(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	slices.Sort(found)
	return slices.Compact(found)
}

// requireReleased requires names to match a list of released names in testdata. Lines may be added to such a list, but
// never removed.
func requireReleased(t *testing.T, list string, names []string) {
	t.Helper()
	released := strings.Split(strings.TrimSpace(read(t, "test/release/testdata/"+list)), "\n")
	require.ElementsMatch(t, released, names, "a name of %s must stay, and a new one must be added to it", list)
}

func TestServersKeepTheirFlagsAndTheManualHasThem(t *testing.T) {
	t.Parallel()
	var byCommand, all []string
	for _, command := range []string{"up", "ingest", "dispatcher", "audit", "query", "gateway", "nats"} {
		help, err := exec.CommandContext(t.Context(), harness.Binary(t), command, "--help").Output()
		require.NoError(t, err)
		for _, flag := range find(`(?m)^ {6}(--[a-z-]+)`, string(help)) {
			byCommand, all = append(byCommand, command+" "+flag), append(all, flag)
		}
	}
	requireReleased(t, "flags.txt", byCommand)
	slices.Sort(all)
	require.Equal(t, slices.Compact(all), find("`(--[a-z-]+)`", read(t, "docs/configuration.md")))
}

func TestMetricsKeepTheirNamesAndTheManualHasThem(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	var metrics string
	harness.Await(t, func() bool {
		metrics, _ = sys.Process(harness.Ingest).Ops("/metrics")
		return strings.Contains(metrics, "ringback_backlog")
	}, "the backlog has not been measured")

	names := find(`# TYPE (ringback_\w+)`, metrics)
	requireReleased(t, "metrics.txt", names)
	require.Equal(t, names, find(`\b(ringback_[a-z_]+)`, read(t, "docs/operations.md")))
}

func TestTheManualHasEveryRPC(t *testing.T) {
	t.Parallel()
	manual, count := read(t, "docs/api.md"), 0
	for file := range protoregistry.GlobalFiles.RangeFiles {
		for i := 0; file.Package() == "ringback.v1" && i < file.Services().Len(); i++ {
			for methods, j := file.Services().Get(i).Methods(), 0; j < methods.Len(); j++ {
				assert.Contains(t, manual, "`"+string(methods.Get(j).Name())+"`")
				count++
			}
		}
	}
	require.Greater(t, count, 40)
}

func TestManualLinksResolve(t *testing.T) {
	t.Parallel()
	root, pages := os.DirFS(harness.Root(t)), []string{"README.md"}
	for _, pattern := range []string{"docs/*.md", "docs/*/*.md", "examples/*/*.md"} {
		found, err := fs.Glob(root, pattern)
		require.NoError(t, err)
		pages = append(pages, found...)
	}
	for _, page := range pages {
		if strings.HasPrefix(page, "docs/") {
			assert.Contains(t, read(t, "README.md"), "("+page+")")
		}
		for _, link := range find(`\]\(([^):]+)\)`, read(t, page)) {
			file, anchor, _ := strings.Cut(link, "#")
			file = path.Join(path.Dir(page), file)
			if strings.HasPrefix(link, "#") {
				file = page
			}
			if _, err := fs.Stat(root, file); assert.NoError(t, err, "in %s", page) && anchor != "" {
				assert.Contains(t, anchors(read(t, file)), anchor, "%s, in %s", link, page)
			}
		}
	}
}

func anchors(page string) (all []string) {
	for _, heading := range find(`(?m)^#+ (.+)$`, page) {
		all = append(all,
			strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return all
}
