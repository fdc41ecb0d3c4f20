package gateway

import (
	"context"
	"io"
	"net/http"
	"sync/atomic"

	"google.golang.org/grpc/codes"
)

// maxBuffered bounds the long bodies that one family of routes has in memory. Each takes several times its size there.
const maxBuffered = 48 << 20

// isLong is also true of a body that does not say how long it is.
func isLong(r *http.Request) bool { return r.ContentLength < 0 || r.ContentLength > stride }

// An account is one request's part of a budget.
type account struct {
	io.Reader
	budget *atomic.Int64
	used   int64
}

type accountKey struct{}

// budgeted gives a handler a budget of its own, so that routes which read before they know their caller cannot use up
// that of the others.
func budgeted(next http.Handler) http.Handler {
	var budget atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if isLong(r) {
			own := &account{budget: &budget}
			defer func() { budget.Add(-own.used) }()
			r = r.WithContext(context.WithValue(r.Context(), accountKey{}, own))
		}
		next.ServeHTTP(w, r)
	})
}

// charged counts a body against its request's budget as it arrives.
func charged(r *http.Request, body io.Reader) io.Reader {
	own, ok := r.Context().Value(accountKey{}).(*account)
	if !ok {
		return body
	}
	own.Reader = body
	return own
}

func (a *account) Read(p []byte) (int, error) {
	n, err := a.Reader.Read(p)
	if a.used += int64(n); a.budget.Add(int64(n)) > maxBuffered {
		a.budget.Add(-a.used) // At once, so that the others can finish.
		a.used = 0
		return n, refusal{http.StatusTooManyRequests, codes.ResourceExhausted, "overloaded: the limit of 48 MiB of unanswered requests is reached; try again shortly"}
	}
	return n, err
}
