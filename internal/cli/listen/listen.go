// Package listen implements a webhook receiver for local testing. It checks each request against the rules of its
// profile, and can be configured to fail or to respond slowly. `ringback listen` and `ringback up --demo` use it.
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

// Config sets what the receiver expects and how it responds.
type Config struct {
	Profile pb.Profile // If unspecified, the profile is inferred from each request.
	Key     string     // A signing secret or a public key.
	Bearer  string

	Status int // The status of every response or, if Fail is set, of the failing responses.
	Fail   int // The number of initial requests that fail.
	Delay  time.Duration

	Report func(Arrival) // Called for one request at a time, before the delay.
}

// Arrival is a received request, with the results of its checks and the status of the response.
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

// New returns the receiver. By default it responds with 200, or with 400 if the request fails a check.
func New(config Config) (http.Handler, error) {
	if config.Status != 0 && (config.Status < 200 || config.Status > 599) {
		return nil, errors.New("the status must be from 200 to 599")
	}
	svix, _ := profile.For(pb.Profile_PROFILE_SVIX) // It accepts the longest secrets.
	if config.Key != "" && !isPublicKey(config.Key) && svix.CheckSecret(secret.Text(config.Key)) != nil {
		return nil, errors.New("the secret must be an endpoint's whsec_ secret or whpk_ public key: " +
			"`ringback endpoints secret` prints it")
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
	kind := cmp.Or(r.Profile, r.detectProfile(request.Header, body))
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
		_, _ = io.WriteString(w, strings.Join(a.Failed, "\n")) // The history then shows why the attempt failed.
	case <-request.Context().Done():
	}
}

func (r *receiver) nextStatus(valid bool) int {
	r.count++
	switch {
	case r.count <= r.Fail:
		return cmp.Or(r.Status, http.StatusInternalServerError)
	case r.Fail == 0 && r.Status != 0:
		return r.Status
	case valid:
		return http.StatusOK
	default:
		return http.StatusBadRequest
	}
}
