package gateway

import (
	"net/http"
	"sync/atomic"
	"time"
)

// reuseWindow is how long after a response its client is likely to send another request on the same connection.
const reuseWindow = time.Second

// A Drainer wraps a handler, and moves busy clients off their connections before the server shuts down.
//
// http.Server.Shutdown closes idle connections at once. A client that is just sending its next request on one gets an
// error, and cannot know whether it is safe to send the request again.
type Drainer struct {
	Next http.Handler

	draining     atomic.Bool
	lastReusable atomic.Int64 // When a response last left its connection open, in Unix nanoseconds.
}

func (d *Drainer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	closing := d.draining.Load()
	if closing {
		w.Header().Set("Connection", "close")
	}
	d.Next.ServeHTTP(w, r)
	if !closing && !r.Close {
		d.lastReusable.Store(time.Now().UnixNano())
	}
}

// Drain makes every further response close its connection. It returns once the connections that are still open have
// been idle for a while.
func (d *Drainer) Drain() {
	d.draining.Store(true)
	for {
		left := min(reuseWindow-time.Since(time.Unix(0, d.lastReusable.Load())), reuseWindow)
		if left <= 0 {
			return
		}
		<-time.After(left)
	}
}
