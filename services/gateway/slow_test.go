package gateway

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/test/bufconn"
)

func TestSlowBodyIsAcceptedWhileItMakesProgress(t *testing.T) {
	const pieces = 4
	for name, c := range map[string]struct {
		piece    int
		pause    time.Duration
		accepted bool
	}{
		"steady":   {chunkSize, clientTimeout - time.Second, true},
		"stalled":  {chunkSize, clientTimeout + time.Second, false},
		"dripping": {chunkSize / pieces, clientTimeout / 2, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			server, listener := NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if _, err := (bodyLimit{"body", "1 MiB", 1 << 20}).read(r); err != nil {
					writeJSONError(w, err)
				}
			}), slog.New(slog.DiscardHandler)), bufconn.Listen(1<<20)
			go func() { _ = server.Serve(listener) }()
			defer server.Close()
			conn, err := listener.Dial()
			require.NoError(t, err)
			defer conn.Close()

			fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n", pieces*c.piece)
			for range pieces {
				<-time.After(c.pause)
				_, _ = conn.Write(make([]byte, c.piece)) // The server may have hung up.
			}
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			require.NoError(t, err, name)
			defer response.Body.Close()
			body, _ := io.ReadAll(response.Body)
			require.Equal(t, c.accepted, response.StatusCode == http.StatusOK, "%s: %s", name, body)
		})
	}
}
