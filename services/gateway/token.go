package gateway

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const webhookScope = "/webhook"

// tokenRoute is ORCID's OAuth2 token endpoint (RFC 6749).
type tokenRoute struct{ hooks pb.HookServiceClient }

type tokenAnswer struct {
	AccessToken  string `json:"access_token"`
	TokenType    string `json:"token_type"`
	RefreshToken string `json:"refresh_token"`
	ExpiresIn    int64  `json:"expires_in"`
	Scope        string `json:"scope"`
}

// An oauthError is a refusal in the form of RFC 6749.
type oauthError struct {
	status      int
	Code        string `json:"error"`
	Description string `json:"error_description"`
}

func (e oauthError) Error() string { return e.Description }

func writeOAuthError(w http.ResponseWriter, err error, challenge string) {
	e, ok := errors.AsType[oauthError](err)
	if !ok {
		f := refusalOf(err)
		e = oauthError{f.status, "invalid_request", f.message}
		if f.status == http.StatusTooManyRequests || f.status >= http.StatusInternalServerError {
			e.Code = "temporarily_unavailable"
		}
	}
	refusal{status: e.status}.writeHeader(w, jsonType, challenge)
	_ = encodeJSON(w, e)
}

func (route tokenRoute) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Pragma", "no-cache")
	if !allowed(w, r, http.MethodPost) {
		return
	}
	tokens, err := route.grant(r)
	if err != nil {
		writeOAuthError(w, err, basicChallenge)
		return
	}
	w.Header().Set("Content-Type", jsonType)
	_ = encodeJSON(w, tokenAnswer{tokens.GetAccessToken(), "bearer", tokens.GetRefreshToken(), tokens.GetExpiresIn().GetSeconds(), webhookScope})
}

func (route tokenRoute) grant(r *http.Request) (*pb.IssueTokenResponse, error) {
	params, err := readForm(r, limit{"form", "64 KiB", 64 << 10})
	if err != nil {
		return nil, err
	}
	if err := params.require("grant_type"); err != nil {
		return nil, err
	}
	switch grant, scope := params.Get("grant_type"), strings.TrimSpace(params.Get("scope")); {
	case grant != "client_credentials" && grant != "refresh_token":
		return nil, oauthError{http.StatusBadRequest, "unsupported_grant_type", "grant_type must be client_credentials or refresh_token"}
	case scope != "" && scope != webhookScope:
		return nil, oauthError{http.StatusBadRequest, "invalid_scope", "scope must be " + webhookScope}
	case grant == "refresh_token":
		return route.refresh(r, params)
	}
	return route.issueToClient(r, spellingsOfClient(r, params))
}

func (route tokenRoute) issueToClient(r *http.Request, spellings []string) (*pb.IssueTokenResponse, error) {
	var refused error = oauthError{http.StatusUnauthorized, "invalid_client", "client_id or client_secret is missing or wrong"}
	for _, credentials := range spellings {
		tokens, err := route.hooks.IssueToken(callAs(r, credentials), new(pb.IssueTokenRequest))
		switch status.Code(err) {
		case codes.PermissionDenied:
			return nil, oauthError{http.StatusBadRequest, "invalid_scope", "this client may not have the scope " + webhookScope}
		case codes.ResourceExhausted: // Too many have failed. The next spelling may still be the right one.
			refused = err
		case codes.Unauthenticated:
		default:
			return tokens, err
		}
	}
	return nil, refused
}

// refresh needs no client credentials, but refuses wrong ones.
func (route tokenRoute) refresh(r *http.Request, params form) (*pb.IssueTokenResponse, error) {
	if err := params.require("refresh_token"); err != nil {
		return nil, err
	}
	if spellings := spellingsOfClient(r, params); len(spellings) > 0 {
		if _, err := route.issueToClient(r, spellings); err != nil {
			return nil, err
		}
	}
	tokens, err := route.hooks.IssueToken(callAs(r, "Bearer "+params.Get("refresh_token")), new(pb.IssueTokenRequest))
	if code := status.Code(err); code == codes.Unauthenticated || code == codes.PermissionDenied {
		return nil, oauthError{http.StatusBadRequest, "invalid_grant", "the refresh token is unknown, or its key was deleted"}
	}
	return tokens, err
}

// spellingsOfClient lists what the client's credentials may be. In a Basic header, OAuth2 libraries percent-encode
// them and curl does not.
func spellingsOfClient(r *http.Request, params form) []string {
	if secret := params.Get("client_secret"); secret != "" {
		return []string{basic(params.Get("client_id"), secret)}
	}
	id, secret, ok := r.BasicAuth()
	if !ok {
		return nil
	}
	plainID, badID := url.QueryUnescape(id)
	plainSecret, badSecret := url.QueryUnescape(secret)
	if badID != nil || badSecret != nil || plainID+plainSecret == id+secret {
		return []string{basic(id, secret)}
	}
	return []string{basic(plainID, plainSecret), basic(id, secret)}
}
