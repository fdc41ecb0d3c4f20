package egress

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func newClient(t testing.TB, config Config) *Client {
	if config.AllowNets == nil {
		config.AllowNets = prefixes("127.0.0.0/8")
	}
	client, err := New(config)
	require.NoError(t, err)
	t.Cleanup(client.Close)
	return client
}

func post(t testing.TB, c *Client, url string, timeout time.Duration) Response {
	return c.Send(t.Context(), c.Target(&pb.Endpoint{Url: url}, true), profile.Request{Body: []byte("{}")}, timeout)
}

// listen starts a TCP server that calls serve for each connection and then closes it. It returns the server's URL.
func listen(t testing.TB, serve func(net.Conn, *bufio.Reader)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			c, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer c.Close()
				serve(c, bufio.NewReader(c))
			}()
		}
	}()
	return "http://" + listener.Addr().String()
}

func readRequest(in *bufio.Reader) bool {
	request, err := http.ReadRequest(in)
	if err == nil {
		_, err = io.Copy(io.Discard, request.Body)
	}
	return err == nil
}

// respondWith starts a server that writes the given bytes after each request, and returns its URL.
func respondWith(t testing.TB, response string) string {
	return listen(t, func(c net.Conn, in *bufio.Reader) {
		for readRequest(in) {
			fmt.Fprint(c, response)
		}
	})
}

const noContent = "HTTP/1.1 204 No Content\r\n\r\n"

func TestRequestIsSentByteForByte(t *testing.T) {
	got := make(chan string, 1)
	url := listen(t, func(c net.Conn, in *bufio.Reader) {
		text, _ := in.ReadString(0xff)
		got <- text
		fmt.Fprint(c, noContent)
	})
	host, client := strings.TrimPrefix(url, "http://"), newClient(t, Config{})
	const path = "//a/../{b}|%2f%zz?p=576%3Ax&p=577%3Ay"
	target := client.Target(&pb.Endpoint{
		Url: "http://user:p%40ss@" + host + path, Headers: map[string]string{"x-lOWER": "æ", "user-agent": "Mine"},
	}, true)
	response := client.Send(t.Context(), target, profile.Request{
		Headers: []profile.Header{{Name: "ALL-CAPS", Value: "ø"}}, Body: []byte{0, 0xff},
	}, time.Minute)

	require.Equal(t, Response{URL: url + path, Status: 204, Header: http.Header{}}, response)
	require.Equal(t, host, target.Host())
	require.Equal(t, "POST "+path+" HTTP/1.1\r\nHost: "+host+"\r\nuser-agent: Mine\r\nx-lOWER: æ\r\n"+
		"Authorization: Basic dXNlcjpwQHNz\r\nALL-CAPS: ø\r\nContent-Length: 2\r\n\r\n\x00\xff", <-got)

	response = client.Send(t.Context(), target,
		profile.Request{Headers: []profile.Header{{Name: "X", Value: "a\r\nY: b"}}}, time.Minute)
	require.Equal(t, pb.ErrorKind_ERROR_KIND_PAYLOAD, response.Err.GetKind())
}

func TestResponses(t *testing.T) {
	long := strings.Repeat("x", 5000)
	for raw, want := range map[string]Response{
		"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n\x00\xff\xfe": {
			Status: 200, Body: []byte{0, 0xff, 0xfe},
		},
		"HTTP/1.1 500 \r\nContent-Length: 5000\r\n\r\n" + long: {
			Status: 500, Body: []byte(long[:4096]),
		},
		"HTTP/1.1 200\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n":    {Status: 200, Body: []byte("ok")},
		"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\n\r\n" + noContent: {Status: 204},
		"HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\nContent-Length: 0\r\n\r\n":   {Status: 302},
		"HTTP/1.1 429 Slow\r\nRetry-After: 3\r\nContent-Length: 0\r\n\r\n": {
			Status: 429, RetryAfter: 3 * time.Second,
		},
		"HTTP/1.1 500 Oops\r\nRetry-After: 3\r\nContent-Length: 0\r\n\r\n":   {Status: 500},
		noContent + "HTTP/1.1 500 Nobody asked\r\nContent-Length: 0\r\n\r\n": {Status: 204},
	} {
		client := newClient(t, Config{})
		want.URL = respondWith(t, raw)
		for range 2 { // The second request reuses the connection, if the first left it reusable.
			got := post(t, client, want.URL, time.Minute)
			require.Equal(t, strings.Contains(raw, "Retry-After: 3"), got.Header.Get("Retry-After") == "3", "%.80q", raw)
			got.Header = nil
			require.Equal(t, want, got, "%.80q", raw)
		}
	}
}

func TestRetryAfter(t *testing.T) {
	now := time.Date(2026, 3, 3, 8, 5, 9, 0, time.UTC)
	for value, want := range map[string]time.Duration{
		"120": 2 * time.Minute, "1.5": 1500 * time.Millisecond, "Tue, 03 Mar 2026 08:06:09 GMT": time.Minute,
		strings.Repeat("9", 400):        maxRetryAfter,
		"Tue, 03 Mar 2026 08:00:00 GMT": 0, "-1": 0, "NaN": 0, "": 0,
		"1772525169": time.Minute, "1772525169000": time.Minute, "1772525169000000": time.Minute, "1772525000": 0,
		"2026-03-03T09:06:09+01:00": time.Minute, "Tue, 3 Mar 2026 08:06:09 +0000": time.Minute,
		"Tue, 03 Mar 2026 08:06:09 UTC": time.Minute,
	} {
		require.Equal(t, want, retryAfter(value, now), value)
	}
}

func FuzzRetryAfter(f *testing.F) {
	f.Add("1.5")
	f.Add("1798000000000")
	f.Add("Fri, 31 Dec 9999 23:59:59 GMT")
	f.Fuzz(func(t *testing.T, value string) {
		wait := retryAfter(value, time.Unix(0, 0))
		require.True(t, wait >= 0 && wait <= maxRetryAfter, wait)
	})
}

func TestStatusIsReturnedEvenIfTheBodyFails(t *testing.T) {
	for name, body := range map[string]func(net.Conn) error{
		"endless": func(c net.Conn) error { _, err := c.Write(make([]byte, 32<<10)); return err },
		"dripping": func(c net.Conn) error {
			<-time.After(50 * time.Millisecond)
			_, err := c.Write([]byte("x"))
			return err
		},
		"cut short": func(net.Conn) error { return io.EOF },
	} {
		hungUp := make(chan struct{})
		url := listen(t, func(c net.Conn, in *bufio.Reader) {
			defer close(hungUp)
			readRequest(in)
			_, err := fmt.Fprint(c, "HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n")
			for err == nil {
				err = body(c)
			}
		})
		response := post(t, newClient(t, Config{}), url, time.Hour)
		require.Equal(t, 200, response.Status, name)
		require.Nil(t, response.Err, name)
		require.LessOrEqual(t, len(response.Body), maxStoredBody)
		<-hungUp
	}
}

func TestEarlyResponseIsReturned(t *testing.T) {
	url := listen(t, func(c net.Conn, in *bufio.Reader) {
		_, _ = http.ReadRequest(in)
		fmt.Fprint(c, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
	})
	client := newClient(t, Config{})
	response := client.Send(t.Context(), client.Target(&pb.Endpoint{Url: url}, true),
		profile.Request{Body: make([]byte, 16<<20)}, time.Minute)
	require.Equal(t, 413, response.Status, response.Err)
}

func TestFailures(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(nil)
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	plain := httptest.NewServer(nil)
	defer plain.Close()
	// The local port of an open connection is reserved, and nothing listens on it.
	held, err := net.Dial("tcp", plain.Listener.Addr().String())
	require.NoError(t, err)
	defer held.Close()

	for _, c := range []struct {
		url, message string
		kind         pb.ErrorKind
	}{
		{"http://" + held.LocalAddr().String(), "the connection was refused", pb.ErrorKind_ERROR_KIND_REFUSED},
		{untrusted.URL, "--ca-file", pb.ErrorKind_ERROR_KIND_TLS},
		{strings.Replace(plain.URL, "http", "https", 1), "does not speak TLS", pb.ErrorKind_ERROR_KIND_TLS},
		{
			listen(t, func(_ net.Conn, in *bufio.Reader) { readRequest(in) }), "closed before a response",
			pb.ErrorKind_ERROR_KIND_CONNECTION,
		},
		{respondWith(t, "hunter2\r\n"), "not valid HTTP", pb.ErrorKind_ERROR_KIND_CONNECTION},
		{
			respondWith(t, strings.Repeat("hunter2", 20_000)), "too long",
			pb.ErrorKind_ERROR_KIND_CONNECTION,
		},
	} {
		response := post(t, newClient(t, Config{}), strings.Replace(c.url, "://", "://user:hunter2@", 1), time.Minute)
		require.Equal(t, c.kind, response.Err.GetKind(), response.Err)
		require.Contains(t, response.Err.GetMessage(), c.message)
		require.NotContains(t, fmt.Sprint(response), "hunter2")
		require.Zero(t, response.Status)
	}

	response := post(t, newClient(t, Config{}), respondWith(t, ""), 50*time.Millisecond)
	require.Equal(t, pb.ErrorKind_ERROR_KIND_TIMEOUT, response.Err.GetKind())
	require.Contains(t, response.Err.GetMessage(), "within the timeout of 50ms")
}

func TestCancellingEndsARequest(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	url := listen(t, func(_ net.Conn, in *bufio.Reader) {
		for readRequest(in) {
			cancel()
		}
	})
	client := newClient(t, Config{})
	response := client.Send(ctx, client.Target(&pb.Endpoint{Url: url}, true), profile.Request{}, time.Hour)
	require.Contains(t, response.Err.GetMessage(), "broke the request off")
}

func TestBadSettingsAreNamed(t *testing.T) {
	for flag, config := range map[string]Config{
		"--ca-file":      {CAFile: "client_test.go"},
		"--egress-proxy": {Proxy: "ftp://user:hunter2@proxy.test"},
		"--source-addr":  {SourceAddr: "eth0"},
		"--dns-server":   {DNSServer: "dns.test"},
	} {
		_, err := New(config)
		require.ErrorContains(t, err, flag)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func TestManyRequestsShareFewConnections(t *testing.T) {
	const senders, each, perConnection = 20, 250, 100
	var connections, requests, failures atomic.Int64
	url := listen(t, func(c net.Conn, in *bufio.Reader) {
		connections.Add(1)
		// The server closes the connection without warning after perConnection requests.
		for n := 0; n < perConnection && readRequest(in); n++ {
			requests.Add(1)
			fmt.Fprint(c, noContent)
		}
	})
	client := newClient(t, Config{})
	var all sync.WaitGroup
	for range senders {
		all.Go(func() {
			for range each {
				if post(t, client, url, time.Minute).Status != 204 {
					failures.Add(1)
				}
			}
		})
	}
	all.Wait()
	// A request that arrives just before the server closes gets a bare reset, which must be reported as a failure.
	require.LessOrEqual(t, failures.Load(), int64(senders*each/perConnection))
	require.EqualValues(t, senders*each, requests.Load()+failures.Load())
	require.LessOrEqual(t, connections.Load(), int64(2*senders*each/perConnection+senders))
}

func TestARequestThatWasReadIsNotSentAgain(t *testing.T) {
	var requests atomic.Int64
	url := listen(t, func(c net.Conn, in *bufio.Reader) {
		for readRequest(in) && requests.Add(1) != 2 {
			fmt.Fprint(c, noContent)
		}
	})
	client := newClient(t, Config{})
	require.Equal(t, 204, post(t, client, url, time.Minute).Status)
	require.Equal(t, pb.ErrorKind_ERROR_KIND_CONNECTION, post(t, client, url, time.Minute).Err.GetKind())
	require.EqualValues(t, 2, requests.Load())
}

func TestPooledConnectionDoesNotBypassTheGuard(t *testing.T) {
	url := respondWith(t, noContent)
	client, _ := recordingClient(t, Config{}, "11.0.0.1")
	// The test's listener takes the place of the public host.
	client.dialer.direct = func(context.Context, string) (net.Conn, error) {
		return net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	}
	e := &pb.Endpoint{Url: "http://a.test"}
	require.Equal(t, 204, client.Send(t.Context(), client.Target(e, false), profile.Request{}, time.Minute).Status)
	require.Equal(t, pb.ErrorKind_ERROR_KIND_BLOCKED,
		client.Send(t.Context(), client.Target(e, true), profile.Request{}, time.Minute).Err.GetKind())
}

func TestIdleConnectionsAreClosed(t *testing.T) {
	closed := make(chan struct{})
	url := listen(t, func(c net.Conn, in *bufio.Reader) {
		for readRequest(in) {
			fmt.Fprint(c, noContent)
		}
		close(closed)
	})
	client := newClient(t, Config{})
	post(t, client, url, time.Minute)
	client.idle.sweep(time.Now())
	require.Equal(t, 1, client.idle.count)
	client.idle.sweep(time.Now().Add(maxIdleTime))
	<-closed
	require.Empty(t, client.idle.routes)
}

func BenchmarkSend(b *testing.B) {
	client := newClient(b, Config{})
	target := client.Target(&pb.Endpoint{Url: respondWith(b, noContent)}, true)
	request := profile.Request{Body: make([]byte, 1024)}
	b.ReportAllocs()
	b.SetParallelism(16)
	b.RunParallel(func(runs *testing.PB) {
		for runs.Next() {
			if response := client.Send(b.Context(), target, request, time.Minute); response.Err != nil {
				b.Error(response.Err)
			}
		}
	})
}
