// Package listen is a receiver for trying things out: it checks each request against its profile, and can be told to
// fail or to be slow.
package listen

import (
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxBody = 4 << 20

// Config says what to expect, and how to answer.
type Config struct {
	Profile pb.Profile // If unspecified, each request's headers tell.
	Key     string     // A signing secret or a public key.
	Bearer  string

	Status int // The answer to every request or, with Fail, to those that fail.
	Fail   int // How many requests fail before the first that does not.
	Delay  time.Duration

	Report func(Arrival) // Called for one request at a time, before the delay.
}

// An Arrival is a request, and what was made of it.
type Arrival struct {
	Time      time.Time   `json:"time"`
	Method    string      `json:"method"`
	URI       string      `json:"uri"`
	Header    http.Header `json:"headers"` // Without credentials.
	Body      []byte      `json:"body"`
	Profile   string      `json:"profile"`
	Passed    []string    `json:"passed"`
	Unchecked []string    `json:"unchecked"`
	Failed    []string    `json:"failed"`
	Status    int         `json:"status"`
}

type receiver struct {
	Config
	mu    sync.Mutex
	count int
}

// New is the receiver. Unless told otherwise it answers 200, or 400 to a request that fails a check.
func New(config Config) (http.Handler, error) {
	if config.Status != 0 && (config.Status < 200 || config.Status > 599) {
		return nil, errors.New("the status must be from 200 to 599")
	}
	if config.Key != "" && !isPublicKey(config.Key) && profile.CheckSecret(secret.Text(config.Key)) != nil {
		return nil, errors.New("the secret must be an endpoint's whsec_ secret or whpk_ public key: `ringback endpoints secret` prints it")
	}
	return &receiver{Config: config}, nil
}

func isPublicKey(key string) bool {
	text, ok := strings.CutPrefix(key, "whpk_")
	raw, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	return ok && err == nil && len(raw) == ed25519.PublicKeySize
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, request.Body, maxBody))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	kind := cmp.Or(r.Profile, r.guess(request.Header, body))
	a := Arrival{
		Time: time.Now().UTC(), Method: request.Method, URI: request.RequestURI, Header: request.Header, Body: body,
		Profile: describe.Enum(kind), Passed: []string{}, Unchecked: []string{}, Failed: []string{},
	}
	r.check(&a, kind)
	if scheme, _, ok := strings.Cut(a.Header.Get("Authorization"), " "); ok {
		a.Header.Set("Authorization", scheme+" "+secret.Mask)
	}

	r.mu.Lock()
	a.Status = r.nextStatus(len(a.Failed) == 0)
	r.Report(a)
	r.mu.Unlock()

	select {
	case <-time.After(r.Delay):
		w.WriteHeader(a.Status)
		_, _ = io.WriteString(w, strings.Join(a.Failed, "\n")) // So that the attempt's record says why.
	case <-request.Context().Done():
	}
}

func (r *receiver) nextStatus(sound bool) int {
	switch r.count++; {
	case r.count <= r.Fail:
		return cmp.Or(r.Status, http.StatusInternalServerError)
	case r.Fail == 0 && r.Status != 0:
		return r.Status
	case sound:
		return http.StatusOK
	default:
		return http.StatusBadRequest
	}
}
