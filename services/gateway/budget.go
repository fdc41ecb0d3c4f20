package gateway

import (
	"context"
	"io"
	"net/http"
	"sync/atomic"

	"google.golang.org/grpc/codes"
)

// maxBuffered limits the total size of the large request bodies that one group of routes holds in memory. Decoding a
// body takes several times its size.
const maxBuffered = 48 << 20

// hasLargeBody reports whether the body of r is larger than chunkSize or has an unknown length.
func hasLargeBody(r *http.Request) bool { return r.ContentLength < 0 || r.ContentLength > chunkSize }

// budgetReader reads one request's body and counts the bytes against a budget that is shared with other requests.
type budgetReader struct {
	io.Reader
	budget *atomic.Int64
	used   int64
}

type budgetKey struct{}

// withBodyBudget gives next its own budget of maxBuffered bytes. Budgets are separate so that routes which read the
// body before they authenticate the caller cannot exhaust the budget of the other routes.
func withBodyBudget(next http.Handler) http.Handler {
	var budget atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hasLargeBody(r) {
			own := &budgetReader{budget: &budget}
			defer func() { budget.Add(-own.used) }()
			r = r.WithContext(context.WithValue(r.Context(), budgetKey{}, own))
		}
		next.ServeHTTP(w, r)
	})
}

// chargeToBudget returns a reader that counts body against the budget of r, if r has one.
func chargeToBudget(r *http.Request, body io.Reader) io.Reader {
	own, ok := r.Context().Value(budgetKey{}).(*budgetReader)
	if !ok {
		return body
	}
	own.Reader = body
	return own
}

func (a *budgetReader) Read(p []byte) (int, error) {
	n, err := a.Reader.Read(p)
	a.used += int64(n)
	total := a.budget.Add(int64(n))
	if total > maxBuffered {
		a.budget.Add(-a.used) // Release this request's share now, so that the other requests can finish.
		a.used = 0
		return n, httpError{
			http.StatusTooManyRequests, codes.ResourceExhausted,
			"overloaded: the limit of 48 MiB of unanswered requests is reached; try again shortly",
		}
	}
	return n, err
}
