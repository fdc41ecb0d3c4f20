package field

import (
	"compress/gzip"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// hijack passes the request's connection to use, and closes it afterwards.
func hijack(use func(net.Conn)) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			use(conn)
		}
	}
}

func statusLineDecides(t *testing.T, sys *harness.System) {
	for _, rest := range []string{
		"no colon\r\nContent-Length: 0\r\n\r\n", "Content-Length: 0\r\nContent-Length: 5\r\n\r\n",
		"Transfer-Encoding: chunked\r\n\r\nnot a chunk\r\n", "X-The-Headers: never end\r\n",
	} {
		sentAfterwards := make(chan []byte, 1)
		receiver := harness.NewReceiver(t, hijack(func(conn net.Conn) {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n"+rest)
			more, _ := io.ReadAll(conn)
			sentAfterwards <- more
		}), harness.Status(200))
		tenant := sys.Tenant(t)
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
		for range 2 {
			attempt := tenant.AwaitAttempts(tenant.Send(`{}`), 1)[0]
			require.True(t, attempt.GetSucceeded(), "%q: %v", rest, attempt)
		}
		require.Empty(t, <-sentAfterwards, "the connection was reused after %q", rest)
	}
}

func compressedErrorIsReadable(t *testing.T, sys *harness.System) {
	receiver := harness.NewReceiver(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		w.WriteHeader(http.StatusInternalServerError)
		body := gzip.NewWriter(w)
		defer body.Close()
		_, _ = io.WriteString(body, "the database is down")
	})
	require.Equal(t, "the database is down", string(sendOnce(t, sys, &pb.Endpoint{Url: receiver.URL}).GetResponseBody()))
}

func redirectIsExplained(t *testing.T, sys *harness.System) {
	receiver := harness.NewReceiver(t, harness.Status(301, "Location", "/new"))
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL + "/old", Policy: harness.Retries()})
	id := tenant.Send(`{}`)
	require.Equal(t, "/new", tenant.AwaitAttempts(id, 1)[0].GetResponseHeaders()["Location"])

	page := sys.Client("").REST(t, "GET", "/console/delivery?id="+id, "", "Cookie", signIn(t, sys, tenant))
	require.Contains(t, string(page.Body), "redirects to "+receiver.URL+"/new ")
	require.Contains(t, string(page.Body), "Update the endpoint")
	require.Equal(t, 1, receiver.Count())
}

func retryAfterAsUnixTime(t *testing.T, sys *harness.System) {
	nextAttempt := func(retryAfter int64) time.Time {
		receiver := harness.NewReceiver(t, harness.Status(429, "Retry-After", strconv.FormatInt(retryAfter, 10)))
		tenant := sys.Tenant(t)
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(10*time.Minute, 5*time.Hour)})
		attempted := func(d *pb.Delivery) bool { return d.GetAttemptCount() > 0 }
		return tenant.AwaitDelivery(tenant.Send(`{}`), attempted).GetNextAttemptAt().AsTime()
	}
	asked, planEnd := time.Now().Add(time.Hour), time.Now().Add(5*time.Hour+10*time.Minute)
	require.WithinDuration(t, asked, nextAttempt(asked.Unix()), time.Minute)
	require.WithinDuration(t, asked, nextAttempt(asked.UnixMilli()), time.Minute)
	require.WithinDuration(t, planEnd, nextAttempt(asked.AddDate(1, 0, 0).Unix()), 10*time.Minute)
}

func resetAfterReadIsRecorded(t *testing.T, sys *harness.System) {
	reset := func(conn net.Conn) {
		if secure, ok := conn.(*tls.Conn); ok {
			conn = secure.NetConn()
		}
		_ = conn.(*net.TCPConn).SetLinger(0)
	}
	closeThenReset := func(conn net.Conn) {
		_ = conn.(interface{ CloseWrite() error }).CloseWrite()
		reset(conn)
	}
	for _, config := range []*tls.Config{nil, {Certificates: []tls.Certificate{sys.CA.Issue(t).TLS}}} {
		for _, end := range []func(net.Conn){reset, closeThenReset} {
			receiver := harness.NewCustomReceiver(t, func(server *httptest.Server) { server.TLS = config },
				harness.Status(200), hijack(end), harness.Status(200))
			tenant := sys.Tenant(t)
			tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
			tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
			attempt := tenant.AwaitAttempts(tenant.Send(`{}`), 1)[0]
			require.Equal(t, pb.ErrorKind_ERROR_KIND_CONNECTION, attempt.GetError().GetKind())
			require.Equal(t, 2, receiver.Count())
		}
	}
}
