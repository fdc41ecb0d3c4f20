package deploy

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// allowLoopback is the one setting that the tests add, since their receiver is not on the internet.
const allowLoopback = "RINGBACK_ALLOW_NET=127.0.0.0/8"

func TestPodsDeliverAnEvent(t *testing.T) {
	t.Run("bundled", func(t *testing.T) {
		deliverThrough(t, render(t, deployPath(t, "k8s")))
	})
	t.Run("own stores", func(t *testing.T) {
		brokers, redis := harness.NewBrokers(t, 3), harness.NewRedis(t)
		for _, p := range append(brokers, redis) {
			p.Launch(t)
		}
		deliverThrough(t,
			render(t, deployPath(t, "k8s/overlays/own-stores"), "NATS_URL=nats://"+brokers[0].Addr,
				"REDIS_URL=redis://"+redis.Addr))
	})
}

func deliverThrough(t *testing.T, m *manifests) {
	n := startNode(t, m, allowLoopback)
	deliver(t, harness.HTTPClient(), "http://"+n.resolve(nil, "gateway:7411"), string(m.secrets["ringback"]["admin-key"]))
	for _, p := range n.pods {
		require.NotContains(t, p.process.Log(), "does not fsync")
	}
}

// deliver publishes an event through the gateway, and checks that it reaches a receiver and appears in the history.
func deliver(t *testing.T, client *http.Client, gateway, adminKey string) {
	call := func(method, path, body string) string {
		request, err := http.NewRequestWithContext(t.Context(), method, gateway+path, strings.NewReader(body))
		require.NoError(t, err)
		request.Header.Set("Authorization", "Bearer "+adminKey)
		response, err := client.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		responseBody, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		require.True(t, response.StatusCode == http.StatusOK || method == http.MethodGet, "%s: %s", path, responseBody)
		return string(responseBody)
	}
	receiver := harness.NewReceiver(t)
	call("POST", "/v1/tenants", `{"id": "acme"}`)
	call("POST", "/v1/tenants/acme/endpoints", fmt.Sprintf(`{"url": %q, "raw_body": true}`, receiver.URL))
	call("POST", "/v1/tenants/acme/events?type=hello", `{"n": 1}`)
	require.Equal(t, `{"n": 1}`, string(receiver.Await(1)[0].Body))
	harness.Await(t, func() bool {
		return strings.Contains(call("GET", "/v1/tenants/acme/deliveries", ""),
			"DELIVERED")
	}, "the history lacks the delivery")
}

func TestDockerfileMatchesModuleAndManifests(t *testing.T) {
	dockerfile := string(readFile(t, filepath.Join(harness.Root(t), "Dockerfile")))
	find := func(text, pattern string) string {
		match := regexp.MustCompile("(?m)" + pattern).FindStringSubmatch(text)
		require.NotNil(t, match, pattern)
		return match[1]
	}
	require.Equal(t, find(string(readFile(t, filepath.Join(harness.Root(t), "go.mod"))), `^go (\d+\.\d+)`),
		find(dockerfile, `golang:(\S+)`))
	user := *render(t, deployPath(t, "k8s")).workload(t, "ingest").pod.Spec.SecurityContext.RunAsUser
	require.Equal(t, fmt.Sprint(user), find(dockerfile, `^USER (\d+)`))

	var command []string
	require.NoError(t, json.Unmarshal([]byte(find(dockerfile, `^CMD (.*)`)), &command))
	container, addrs := harness.Command(t), map[string]string{}
	for _, arg := range command {
		if flag, port, listens := strings.Cut(arg, "0.0.0.0:"); listens {
			require.Contains(t, find(dockerfile, `^EXPOSE (.*)`), port)
			addrs[port] = harness.Addr(t)
			arg = flag + addrs[port]
		}
		container.Args = append(container.Args, arg)
	}
	container.OpsAddr = addrs["7419"]
	container.Env = append(container.Env, allowLoopback, find(dockerfile, `^ENV (\w+)=/data`)+"="+container.Dir)
	container.Start(t)
	adminKey := strings.TrimSpace(string(readFile(t, filepath.Join(container.Dir, "admin.key"))))
	deliver(t, harness.HTTPClient(), "http://"+addrs["7411"], adminKey)
}
