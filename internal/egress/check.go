package egress

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	maxHeaders     = 32
	maxHeaderBytes = 8 << 10
	maxCredential  = 8 << 10
	maxPEM         = 32 << 10
)

// CheckEndpoint validates an endpoint's URLs, headers and credentials, and normalizes them in place. It does not
// resolve host names: their addresses are checked each time a connection is dialled.
func (g *Guard) CheckEndpoint(e *pb.Endpoint, needsHTTPS bool) error {
	to, err := g.checkURL("url", e.GetUrl(), needsHTTPS)
	if err != nil {
		return err
	}
	e.Url = to.String()
	if err := CheckHeaders(e.GetHeaders()); err != nil {
		return err
	}
	if err := g.checkAuth(e.GetAuth()); err != nil {
		return err
	}
	if err := checkClientCert(e, to); err != nil {
		return err
	}
	if err := checkSignature(e); err != nil {
		return err
	}
	return checkOneAuthorization(e, to)
}

func (g *Guard) checkURL(field, s string, needsHTTPS bool) (parsedURL, error) {
	if len(s) > 2*maxURL {
		return parsedURL{}, apierr.TooLarge(field, "8 KiB")
	}
	to, err := parseURL(s)
	if err != nil {
		return to, apierr.Invalid(field, "%v", err)
	}
	if len(to.String()) > maxURL {
		return to, apierr.TooLarge(field, "8 KiB")
	}
	if _, hidden := cutSecret(to.userinfo); hidden == secret.Mask {
		return to, maskedValueError(field)
	}
	allowedNetsOnly := needsHTTPS && !to.secure()
	if addr, err := netip.ParseAddr(to.host); err == nil {
		if err := g.checkAddr(netip.AddrPortFrom(addr, to.port), allowedNetsOnly); err != nil {
			return to, apierr.Invalid(field, "%v", err)
		}
	}
	if allowedNetsOnly && len(g.allow) == 0 {
		return to, apierr.Invalid(field, mustBeHTTPS)
	}
	return to, nil
}

// CheckHeaders returns an API error unless the headers are valid, within the limits, and not those of the transport.
func CheckHeaders(headers map[string]string) error {
	if len(headers) > maxHeaders {
		return apierr.TooLarge("headers", "32 headers")
	}
	size, seen := 0, make(map[string]bool)
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		value, lower := headers[name], strings.ToLower(name)
		size += len(name) + len(value)
		switch {
		case size > maxHeaderBytes:
			return apierr.TooLarge("headers", "8 KiB")
		case !httpguts.ValidHeaderFieldName(name):
			return apierr.Invalid("headers",
				"a name may hold only letters, digits, hyphens and the like: no space, colon or line break")
		case isReservedHeader(lower):
			return apierr.Invalid("headers", "%s is set by Ringback alone: remove it", name)
		case seen[lower]:
			return apierr.Invalid("headers", "%s is given twice, in different letter cases: keep one", name)
		case !httpguts.ValidHeaderFieldValue(value):
			return apierr.Invalid("headers", "the value of %s has a control character: remove any line break", name)
		case value == secret.Mask:
			return maskedValueError("headers." + name)
		}
		seen[lower] = true
	}
	return nil
}

// isReservedHeader reports whether a lower-case header name is one that only Ringback may set, because it controls
// the framing of the request or the connection.
func isReservedHeader(header string) bool {
	switch header {
	case "host", "content-length", "content-type", "content-encoding", "transfer-encoding", "connection", "keep-alive",
		"proxy-connection", "upgrade", "expect", "te", "trailer":
		return true
	}
	return false
}

func (g *Guard) checkAuth(auth *pb.Auth) error {
	switch method := auth.GetMethod().(type) {
	case *pb.Auth_Bearer:
		method.Bearer = strings.TrimSpace(method.Bearer)
		return checkCredential("auth.bearer", method.Bearer, true)
	case *pb.Auth_Basic:
		if strings.Contains(method.Basic.GetUsername(), ":") {
			return apierr.Invalid("auth.basic.username", "cannot hold a colon: give the password separately")
		}
		usernameRequired := method.Basic.GetPassword() == ""
		if err := checkCredential("auth.basic.username", method.Basic.GetUsername(), usernameRequired); err != nil {
			return err
		}
		return checkCredential("auth.basic.password", method.Basic.GetPassword(), false)
	case *pb.Auth_Oauth2:
		return g.checkOAuth2(method.Oauth2)
	}
	return nil
}

func (g *Guard) checkOAuth2(credentials *pb.OAuth2) error {
	from, err := g.checkURL("auth.oauth2.token_url", credentials.GetTokenUrl(), true)
	if err != nil {
		return err
	}
	if from.user != nil {
		return apierr.Invalid("auth.oauth2.token_url",
			"cannot hold a user and password: give client_id and client_secret")
	}
	credentials.TokenUrl = from.String()
	if err := checkCredential("auth.oauth2.client_id", credentials.GetClientId(), true); err != nil {
		return err
	}
	if err := checkCredential("auth.oauth2.client_secret", credentials.GetClientSecret(), true); err != nil {
		return err
	}
	if err := checkCredential("auth.oauth2.scopes", strings.Join(credentials.GetScopes(), " "), false); err != nil {
		return err
	}
	return checkCredential("auth.oauth2.audience", credentials.GetAudience(), false)
}

func checkCredential(field, value string, required bool) error {
	switch {
	case value == "" && required:
		return apierr.Invalid(field, "is required")
	case value == secret.Mask:
		return maskedValueError(field)
	case len(value) > maxCredential:
		return apierr.TooLarge(field, "8 KiB")
	case strings.ContainsFunc(value, unicode.IsControl):
		return apierr.Invalid(field, "has a control character, such as a line break: remove it")
	}
	return nil
}

// checkOneAuthorization rejects an endpoint that sets the Authorization header in more than one way.
func checkOneAuthorization(e *pb.Endpoint, to parsedURL) error {
	var sources []string
	if e.GetAuth().GetMethod() != nil && e.GetAuth().GetMtls() == nil {
		sources = append(sources, "auth")
	}
	for name := range e.GetHeaders() {
		if strings.EqualFold(name, "Authorization") {
			sources = append(sources, "headers")
		}
	}
	for _, header := range profile.SignatureHeaders(e.GetSignature()) {
		if strings.EqualFold(header.Name, "Authorization") {
			sources = append(sources, header.Field)
		}
	}
	if to.user != nil {
		sources = append(sources, "url")
	}
	if len(sources) > 1 {
		return apierr.Invalid(sources[0],
			"the credentials in %s also set the Authorization header: keep one of the two", sources[1])
	}
	return nil
}

func maskedValueError(field string) error {
	return apierr.Invalid(field,
		"holds the mask %s, and there is no stored value for it to stand for: give the real value", secret.Mask)
}
