package egress

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An accessToken is an OAuth2 token, and the time after which it is no longer used.
type accessToken struct {
	value   string
	renewAt time.Time
}

func (t *accessToken) valid() bool { return t != nil && time.Now().Before(t.renewAt) }

// A tokenSource fetches and caches the access token for one set of OAuth2 client credentials.
type tokenSource struct {
	url         string
	credentials *pb.OAuth2
	client      *http.Client
	cached      atomic.Pointer[accessToken]

	fetching chan struct{} // A lock that can be waited for with a deadline. It guards style.
	style    requestStyle  // The style that last worked.
}

// tokenSource returns the token source for the credentials. Endpoints with the same credentials share one, because some
// servers revoke a token when they issue the next. A token server that asks for a client certificate gets the target's.
func (c *Client) tokenSource(credentials *pb.OAuth2, target *Target) (*tokenSource, error) {
	from, err := parseURL(credentials.GetTokenUrl())
	if err != nil {
		return nil, fmt.Errorf("the token URL %w", err)
	}
	identity := target.identity
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, time.Minute) // The transport drops the request's deadline.
		defer cancel()
		socket, err := c.dialer.dial(ctx, from.route(true))
		if err != nil || !from.secure() {
			return socket, err
		}
		return c.handshake(ctx, socket, from.host, identity)
	}
	source := &tokenSource{
		url: from.withoutCredentials(), credentials: credentials, fetching: make(chan struct{}, 1),
		client: &http.Client{
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
			Transport: &http.Transport{
				DialContext: dial, DialTLSContext: dial, DisableKeepAlives: true, MaxResponseHeaderBytes: maxResponseBytes,
			},
		},
	}
	key := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q %q %x", source.url, credentials.GetClientId(),
		credentials.GetClientSecret(), credentials.GetScopes(), credentials.GetAudience(), target.route.identity))
	earlier, found, _ := c.tokenSources.PeekOrAdd(key, source)
	if found {
		return earlier, nil
	}
	return source, nil
}

// token returns the cached token if it is still valid. Otherwise one caller fetches a new one while the others wait.
func (s *tokenSource) token(ctx context.Context, deadline time.Time) (*accessToken, error) {
	if token := s.cached.Load(); token.valid() {
		return token, nil
	}
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	select {
	case s.fetching <- struct{}{}:
		defer func() { <-s.fetching }()
	case <-ctx.Done():
		return nil, tokenFailure(ctx.Err())
	}
	if token := s.cached.Load(); token.valid() {
		return token, nil
	}
	token, err := s.fetch(ctx)
	if err != nil {
		return nil, err
	}
	s.cached.Store(token)
	return token, nil
}

// fetch requests a token in the style that last worked, and then in the other styles. If the server rejects them all,
// it reports the first rejection.
func (s *tokenSource) fetch(ctx context.Context) (*accessToken, error) {
	var first *tokenResponse
	others := slices.DeleteFunc(requestStyles(s.credentials), func(style requestStyle) bool { return style == s.style })
	for _, style := range append([]requestStyle{s.style}, others...) {
		response, err := s.request(ctx, style)
		if err != nil {
			return nil, tokenFailure(err)
		}
		if response.token != nil {
			s.style = style
			return response.token, nil
		}
		if first == nil {
			first = &response
		}
		if !response.mayDependOnStyle() {
			break
		}
	}
	return nil, fail(pb.ErrorKind_ERROR_KIND_AUTH, "no OAuth2 token: %s", first.problem)
}

// invalidate drops a token that the receiver rejected, unless a newer one has already replaced it.
func (s *tokenSource) invalidate(token *accessToken) { s.cached.CompareAndSwap(token, nil) }

// tokenFailure describes a token request that got no response.
func tokenFailure(err error) error {
	cause, kind := classify(err), pb.ErrorKind_ERROR_KIND_AUTH
	if cause.kind == pb.ErrorKind_ERROR_KIND_BLOCKED {
		kind = cause.kind
	}
	return fail(kind, "no OAuth2 token: %s", cause.message)
}
