package egress

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A tokenSource fetches and caches the access token for one set of OAuth2 client credentials.
type tokenSource struct {
	config   clientcredentials.Config
	client   *http.Client
	fetching chan struct{} // A lock that can be waited for with a deadline.
	cached   atomic.Pointer[oauth2.Token]
}

// tokenSource returns the token source for the credentials. Endpoints with the same credentials share one, because some
// servers revoke a token when they issue the next.
func (c *Client) tokenSource(credentials *pb.OAuth2) (*tokenSource, error) {
	from, err := parseURL(credentials.GetTokenUrl())
	if err != nil {
		return nil, fmt.Errorf("the token URL %w", err)
	}
	g := &tokenSource{
		config: clientcredentials.Config{
			TokenURL:     from.withoutCredentials(),
			ClientID:     credentials.GetClientId(),
			ClientSecret: credentials.GetClientSecret(),
			Scopes:       credentials.GetScopes(),
		},
		client: &http.Client{
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
			Transport: &http.Transport{
				DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
					ctx, cancel := context.WithTimeout(ctx, time.Minute) // The transport drops the request's deadline.
					defer cancel()
					return c.dialer.dial(ctx, from.route(true))
				},
				TLSClientConfig:        c.tls,
				TLSHandshakeTimeout:    time.Minute,
				DisableKeepAlives:      true,
				MaxResponseHeaderBytes: maxResponseBytes,
			},
		},
		fetching: make(chan struct{}, 1),
	}
	if audience := credentials.GetAudience(); audience != "" {
		g.config.EndpointParams = url.Values{"audience": {audience}}
	}
	key := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q %q",
		g.config.TokenURL, g.config.ClientID, g.config.ClientSecret, g.config.Scopes, credentials.GetAudience()))
	if earlier, found, _ := c.tokenSources.PeekOrAdd(key, g); found {
		return earlier, nil
	}
	return g, nil
}

// token returns the cached token if it is still valid. Otherwise one caller fetches a new one while the others wait.
func (g *tokenSource) token(ctx context.Context, deadline time.Time) (*oauth2.Token, error) {
	if token := g.cached.Load(); token.Valid() {
		return token, nil
	}
	ctx, cancel := context.WithDeadline(context.WithValue(ctx, oauth2.HTTPClient, g.client), deadline)
	defer cancel()
	select {
	case g.fetching <- struct{}{}:
		defer func() { <-g.fetching }()
	case <-ctx.Done():
		return nil, tokenFailure(ctx.Err())
	}
	if token := g.cached.Load(); token.Valid() {
		return token, nil
	}
	token, err := g.config.Token(ctx)
	if err != nil {
		return nil, tokenFailure(err)
	}
	if !httpguts.ValidHeaderFieldValue(token.AccessToken) {
		return nil, fail(pb.ErrorKind_ERROR_KIND_AUTH,
			"no OAuth2 token: the one that was issued has a control character")
	}
	g.cached.Store(token)
	return token, nil
}

// invalidate drops a token that the receiver rejected, unless a newer one has already replaced it.
func (g *tokenSource) invalidate(token *oauth2.Token) { g.cached.CompareAndSwap(token, nil) }

// tokenFailure converts an error from the token server into a failure. It includes only the status and a standard error
// code, because the rest of the response may echo the client secret.
func tokenFailure(err error) error {
	kind, why := pb.ErrorKind_ERROR_KIND_AUTH, "the token URL's response holds no access_token"
	if rejection, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		why = fmt.Sprintf("the token URL responded with %d", rejection.Response.StatusCode)
		switch code := rejection.ErrorCode; code {
		case "invalid_request", "invalid_client", "invalid_grant", "invalid_scope", "unauthorized_client",
			"unsupported_grant_type":
			why += " " + code
		}
	} else if _, ok := errors.AsType[*url.Error](err); ok || errors.Is(err, context.DeadlineExceeded) {
		cause := classify(err)
		why = cause.message
		if cause.kind == pb.ErrorKind_ERROR_KIND_BLOCKED {
			kind = cause.kind
		}
	}
	return fail(kind, "no OAuth2 token: %s", why)
}
