package harness

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// NewRedis prepares a redis-server that saves nothing unless told to, so that it restarts empty.
func NewRedis(t testing.TB, args ...string) *Process {
	t.Helper()
	addr := Addr(t)
	p := NewProcess(t, "redis", "redis-server",
		append([]string{"--bind", "127.0.0.1", "--port", Port(addr), "--save", ""}, args...)...)
	p.Addr = addr
	p.ready = func() error {
		response, err := exchange(addr, "PING\r\n")
		if err == nil && strings.HasPrefix(response, "-LOADING") {
			return errors.New(response)
		}
		return err
	}
	return p
}

// Do sends Redis one inline command, such as FLUSHALL or SAVE, and returns the first line of the response.
func (p *Process) Do(t testing.TB, command string) string {
	t.Helper()
	response, err := exchange(p.Addr, command+"\r\n")
	require.NoError(t, err)
	require.False(t, strings.HasPrefix(response, "-"), "%s: %s", command, response)
	return response
}

// NewBroker prepares `ringback nats`. config is optional and in nats-server's format; the listen address and the store
// directory are added to it. If RINGBACK_TEST_NATS_SERVER names a nats-server binary, that is used instead.
func NewBroker(t testing.TB, config string) *Process {
	t.Helper()
	if path := os.Getenv("RINGBACK_TEST_NATS_SERVER"); path != "" {
		return newNATSServer(t, path, cmp.Or(config, "jetstream { sync_interval: always }"))
	}
	p := NewProcess(t, "nats", brokerBinary(t), "nats")
	p.Addr, p.OpsAddr = Addr(t), Addr(t)
	p.Set("ops-addr", p.OpsAddr)
	p.Set("data-dir", filepath.Join(p.Dir, "data"))
	if config == "" {
		p.Set("nats-addr", p.Addr)
		return p
	}
	config = fmt.Sprintf("listen: %q\nstore_dir: %q\n%s\n", p.Addr, filepath.Join(p.Dir, "data"), config)
	p.Set("nats-config", WriteFile(t, "nats.conf", config))
	return p
}

func newNATSServer(t testing.TB, path, config string) *Process {
	p := NewProcess(t, "nats", path)
	p.Addr, p.OpsAddr = Addr(t), Addr(t)
	config = fmt.Sprintf("listen: %q\nhttp: %q\nstore_dir: %q\n%s\n",
		p.Addr, p.OpsAddr, filepath.Join(p.Dir, "data"), config)
	p.Args = []string{"--jetstream", "--config", WriteFile(t, "nats.conf", config)}
	p.ready = func() error {
		_, err := p.Ops("/healthz")
		return err
	}
	return p
}

// NewBrokers prepares a cluster of brokers that fsync every write.
func NewBrokers(t testing.TB, n int) []*Process {
	t.Helper()
	return newBrokers(t, n, nil)
}

func newBrokers(t testing.TB, n int, proxy RouteProxy) []*Process {
	t.Helper()
	if n == 1 {
		return []*Process{NewBroker(t, "")}
	}
	var addrs []string
	for range n {
		addrs = append(addrs, Addr(t))
	}
	var brokers []*Process
	for from, addr := range addrs {
		var routes []string
		for to, target := range addrs {
			if proxy != nil && to != from {
				target = proxy(from, to, target)
			}
			routes = append(routes, strconv.Quote("nats://"+target))
		}
		name, advertise := fmt.Sprint("nats-", from+1), ""
		if proxy != nil { // Brokers tell each other their addresses, with which they could go around the proxies.
			advertise = fmt.Sprintf("advertise: %q, ", closingListener(t))
		}
		broker := NewBroker(t, fmt.Sprintf(
			"server_name: %s\njetstream { sync_interval: always }\n"+
				"cluster { name: test, listen: %q, %sno_advertise: true, routes: [%s] }",
			name, addr, advertise, strings.Join(routes, ", ")))
		broker.Name = name
		brokers = append(brokers, broker)
	}
	return brokers
}

// closingListener returns the address of a server that closes every connection at once.
func closingListener(t testing.TB) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

// WriteFile writes a file that lasts as long as the test, and returns its path.
func WriteFile(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// exchange sends the text and reads one line.
func exchange(addr, text string) (string, error) {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(WaitTimeout))
	if _, err := conn.Write([]byte(text)); err != nil {
		return "", err
	}
	line, err := bufio.NewReader(conn).ReadString('\n')
	return strings.TrimSpace(line), err
}
