package egress

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// This file implements the client-credentials grant. golang.org/x/oauth2 is not used, because it cannot send Basic
// credentials unencoded, and chooses how to parse a response by a Content-Type that servers often get wrong.

const (
	// defaultTokenLifetime is used for a token whose lifetime the server does not state.
	defaultTokenLifetime = time.Hour
	maxTokenLifetime     = 365 * 24 * time.Hour
	// renewalMargin is how long before its expiry a token is replaced, unless that is more than half of its lifetime.
	renewalMargin = 10 * time.Second
)

// A requestStyle is a way to send the client's id and secret to a token server.
type requestStyle int

const (
	encodedBasic requestStyle = iota // Basic with the id and secret URL-encoded, as RFC 6749 requires.
	plainBasic                       // Basic without that encoding, as curl sends it.
	formBody                         // As parameters of the form.
	jsonBody                         // With all the parameters in a JSON object instead of a form.
)

// requestStyles returns the styles that give different requests for the credentials, in the order to try them.
func requestStyles(credentials *pb.OAuth2) []requestStyle {
	if both := credentials.GetClientId() + credentials.GetClientSecret(); url.QueryEscape(both) == both {
		return []requestStyle{encodedBasic, formBody, jsonBody}
	}
	return []requestStyle{encodedBasic, plainBasic, formBody, jsonBody}
}

// request makes one token request. It returns an error only if it got no complete response.
func (s *tokenSource) request(ctx context.Context, style requestStyle) (tokenResponse, error) {
	body, contentType := tokenRequestBody(s.credentials, style)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url, bytes.NewReader(body))
	if err != nil {
		return tokenResponse{}, fail(pb.ErrorKind_ERROR_KIND_AUTH, "the token URL is not valid")
	}
	request.Header = http.Header{"Content-Type": {contentType}, "Accept": {"application/json"}, "User-Agent": {userAgent}}
	id, secret := s.credentials.GetClientId(), s.credentials.GetClientSecret()
	switch style {
	case encodedBasic:
		request.SetBasicAuth(url.QueryEscape(id), url.QueryEscape(secret))
	case plainBasic:
		request.SetBasicAuth(id, secret)
	}
	sent := time.Now()
	response, err := s.client.Do(request)
	if err != nil {
		return tokenResponse{}, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(io.LimitReader(response.Body, maxResponseBytes))
	if err != nil {
		return tokenResponse{}, err
	}
	return parseTokenResponse(response.StatusCode, body, sent), nil
}

func tokenRequestBody(credentials *pb.OAuth2, style requestStyle) (body []byte, contentType string) {
	parameters := map[string]string{"grant_type": "client_credentials"}
	if scopes := credentials.GetScopes(); len(scopes) > 0 {
		parameters["scope"] = strings.Join(scopes, " ")
	}
	if audience := credentials.GetAudience(); audience != "" {
		parameters["audience"] = audience
	}
	if style == formBody || style == jsonBody {
		parameters["client_id"], parameters["client_secret"] = credentials.GetClientId(), credentials.GetClientSecret()
	}
	if style == jsonBody {
		body, _ = json.Marshal(parameters) // Marshalling strings cannot fail.
		return body, "application/json"
	}
	form := url.Values{}
	for name, value := range parameters {
		form.Set(name, value)
	}
	return []byte(form.Encode()), "application/x-www-form-urlencoded"
}

// A tokenResponse holds either a token or the reason why there is none.
type tokenResponse struct {
	status int
	token  *accessToken
	// problem quotes only the status and a standard error code, because the rest may echo the client secret.
	problem string
}

// mayDependOnStyle reports whether a request in another style might succeed. Servers reject credentials that they
// cannot read with many statuses, including 200 and 500.
func (r tokenResponse) mayDependOnStyle() bool {
	return r.status != http.StatusTooManyRequests && r.status <= http.StatusInternalServerError
}

// parseTokenResponse reads a token server's response to a request that was sent at the given time.
func parseTokenResponse(status int, body []byte, sent time.Time) tokenResponse {
	field := tokenFields(body)
	value := strings.TrimSpace(cmp.Or(field("access_token"), field("accessToken")))
	response := tokenResponse{status: status, problem: fmt.Sprintf("the token URL responded with %d", status)}
	switch code := field("error"); {
	case status/100 == 2 && value != "" && httpguts.ValidHeaderFieldValue(value):
		lifetime := defaultTokenLifetime
		if seconds, _ := strconv.ParseFloat(cmp.Or(field("expires_in"), field("expiresIn")), 64); seconds > 0 {
			lifetime = time.Duration(min(seconds, maxTokenLifetime.Seconds()) * float64(time.Second))
		}
		response.token = &accessToken{value, sent.Add(lifetime - min(renewalMargin, lifetime/2))}
	case isStandardTokenError(code):
		response.problem += " " + code
	case status/100 == 2 && value != "":
		response.problem = "the one that was issued has a control character"
	case status/100 == 2:
		response.problem = "the token URL's response holds no access_token"
	case status/100 == 3:
		response.problem += ", and redirects are never followed: update token_url"
	}
	return response
}

// tokenFields returns a function that looks up a field of a response, which is a JSON object or a form. The function
// returns "" unless the field is a string or a number.
func tokenFields(body []byte) func(name string) string {
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\uFEFF")))
	var object map[string]json.RawMessage
	if json.Unmarshal(body, &object) != nil {
		form, _ := url.ParseQuery(string(body)) // It returns the parameters that are valid.
		return form.Get
	}
	return func(name string) string {
		var text string
		if json.Unmarshal(object[name], &text) == nil {
			return text
		}
		var number json.Number
		_ = json.Unmarshal(object[name], &number) // Any other value leaves it empty.
		return number.String()
	}
}

func isStandardTokenError(code string) bool {
	switch code {
	case "invalid_request", "invalid_client", "invalid_grant", "invalid_scope", "unauthorized_client",
		"unsupported_grant_type":
		return true
	}
	return false
}
