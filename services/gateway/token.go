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

// tokenRoute serves the ORCID-compatible OAuth2 token endpoint (RFC 6749).
type tokenRoute struct{ hooks pb.HookServiceClient }

type tokenResponse struct {
	AccessToken  string `json:"access_token"`
	TokenType    string `json:"token_type"`
	RefreshToken string `json:"refresh_token"`
	ExpiresIn    int64  `json:"expires_in"`
	Scope        string `json:"scope"`
}

// oauthError is an error response in the format of RFC 6749.
type oauthError struct {
	status      int
	Code        string `json:"error"`
	Description string `json:"error_description"`
}

func (e oauthError) Error() string { return e.Description }

func writeOAuthError(w http.ResponseWriter, err error, challenge string) {
	e, ok := errors.AsType[oauthError](err)
	if !ok {
		httpErr := toHTTPError(err)
		e = oauthError{httpErr.status, "invalid_request", httpErr.message}
		if httpErr.status == http.StatusTooManyRequests || httpErr.status >= http.StatusInternalServerError {
			e.Code = "temporarily_unavailable"
		}
	}
	httpError{status: e.status}.writeHeader(w, orcidJSONType, challenge)
	_ = encodeJSON(w, e)
}

func (route tokenRoute) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Pragma", "no-cache")
	if !checkMethod(w, r, http.MethodPost) {
		return
	}
	tokens, err := route.grant(r)
	if err != nil {
		writeOAuthError(w, err, basicChallenge)
		return
	}
	w.Header().Set("Content-Type", orcidJSONType)
	_ = encodeJSON(w, tokenResponse{
		tokens.GetAccessToken(), "bearer", tokens.GetRefreshToken(), tokens.GetExpiresIn().GetSeconds(), webhookScope,
	})
}

func (route tokenRoute) grant(r *http.Request) (*pb.IssueTokenResponse, error) {
	params, err := readForm(r, bodyLimit{"form", "64 KiB", 64 << 10})
	if err != nil {
		return nil, err
	}
	if err := params.require("grant_type"); err != nil {
		return nil, err
	}
	switch grant, scope := params.Get("grant_type"), strings.TrimSpace(params.Get("scope")); {
	case grant != "client_credentials" && grant != "refresh_token":
		return nil, oauthError{
			http.StatusBadRequest, "unsupported_grant_type", "grant_type must be client_credentials or refresh_token",
		}
	case scope != "" && scope != webhookScope:
		return nil, oauthError{http.StatusBadRequest, "invalid_scope", "scope must be " + webhookScope}
	case grant == "refresh_token":
		return route.refresh(r, params)
	}
	return route.issueToClient(r, credentialCandidates(r, params))
}

// issueToClient tries each candidate Authorization value and returns tokens for the first one that is valid.
func (route tokenRoute) issueToClient(r *http.Request, candidates []string) (*pb.IssueTokenResponse, error) {
	var rejection error = oauthError{
		http.StatusUnauthorized, "invalid_client", "client_id or client_secret is missing or wrong",
	}
	for _, credentials := range candidates {
		tokens, err := route.hooks.IssueToken(callContext(r, credentials), new(pb.IssueTokenRequest))
		switch status.Code(err) {
		case codes.PermissionDenied:
			return nil, oauthError{http.StatusBadRequest, "invalid_scope", "this client may not have the scope " + webhookScope}
		case codes.ResourceExhausted: // Too many failed logins. The next candidate may still be valid.
			rejection = err
		case codes.Unauthenticated:
		default:
			return tokens, err
		}
	}
	return nil, rejection
}

// refresh handles the refresh_token grant. Client credentials are optional, but must be valid if they are present.
func (route tokenRoute) refresh(r *http.Request, params form) (*pb.IssueTokenResponse, error) {
	if err := params.require("refresh_token"); err != nil {
		return nil, err
	}
	if candidates := credentialCandidates(r, params); len(candidates) > 0 {
		if _, err := route.issueToClient(r, candidates); err != nil {
			return nil, err
		}
	}
	tokens, err := route.hooks.IssueToken(callContext(r, "Bearer "+params.Get("refresh_token")), new(pb.IssueTokenRequest))
	if code := status.Code(err); code == codes.Unauthenticated || code == codes.PermissionDenied {
		return nil, oauthError{http.StatusBadRequest, "invalid_grant", "the refresh token is unknown, or its key was deleted"}
	}
	return tokens, err
}

// credentialCandidates returns the Authorization values that the client may have meant. There can be two, because
// OAuth2 libraries percent-encode the credentials in a Basic header and curl does not.
func credentialCandidates(r *http.Request, params form) []string {
	if secret := params.Get("client_secret"); secret != "" {
		return []string{basicAuth(params.Get("client_id"), secret)}
	}
	id, secret, ok := r.BasicAuth()
	if !ok {
		return nil
	}
	plainID, badID := url.QueryUnescape(id)
	plainSecret, badSecret := url.QueryUnescape(secret)
	if badID != nil || badSecret != nil || plainID+plainSecret == id+secret {
		return []string{basicAuth(id, secret)}
	}
	return []string{basicAuth(plainID, plainSecret), basicAuth(id, secret)}
}
