package gateway

import (
	"cmp"
	"encoding/xml"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"google.golang.org/grpc/codes"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The content types of the ORCID-compatible routes, written exactly as ORCID writes them.
const (
	orcidJSONType = "application/json;charset=UTF-8"
	orcidXMLType  = "application/xml;charset=UTF-8"
)

// orcidRoutes serves the ORCID-compatible routes, PUT and DELETE /{iD}/webhook/{URL}.
type orcidRoutes struct {
	hooks     pb.HookServiceClient
	publicURL string
}

// pathAsSent returns the path with the client's own percent-encoding. EscapedPath alone may re-encode the path and lose
// which slashes were escaped.
func pathAsSent(u *url.URL) string { return cmp.Or(u.RawPath, u.EscapedPath()) }

func splitHookPath(u *url.URL) (orcid, target string, ok bool) {
	orcid, rest, _ := strings.Cut(strings.TrimPrefix(pathAsSent(u), "/"), "/")
	target, ok = strings.CutPrefix(rest, "webhook/")
	return orcid, target, ok && orcid != "console"
}

func isHookPath(u *url.URL) bool {
	_, _, ok := splitHookPath(u)
	return ok
}

func (routes orcidRoutes) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !checkMethod(w, r, http.MethodPut, http.MethodDelete) {
		return
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") || token == "" {
		writeOAuthError(w, oauthError{
			http.StatusForbidden, "access_denied", "send an access token, as `Authorization: Bearer TOKEN`",
		}, "")
		return
	}
	orcid, target, _ := splitHookPath(r.URL)
	created, err := routes.change(r, orcid, target)
	switch {
	case err != nil:
		writeHookError(w, r, orcid, toHTTPError(err))
	case created:
		w.Header().Set("Location", routes.origin(r)+pathAsSent(r.URL))
		w.WriteHeader(http.StatusCreated)
	default:
		w.WriteHeader(http.StatusNoContent)
	}
}

// change registers the webhook for PUT, or unregisters it for DELETE.
func (routes orcidRoutes) change(r *http.Request, orcid, segment string) (created bool, err error) {
	target, err := url.PathUnescape(segment)
	if err != nil || !utf8.ValidString(target) || strings.Contains(segment, "/") || r.URL.RawQuery != "" {
		return false, apierr.Invalid("url", "must be UTF-8, percent-encoded as one segment of the path")
	}
	ctx := callContext(r, r.Header.Get("Authorization"))
	orcid = strings.ToValidUTF8(orcid, "?")
	if r.Method == http.MethodDelete {
		_, err := routes.hooks.UnregisterHook(ctx, &pb.UnregisterHookRequest{Orcid: orcid, Url: target})
		return false, err
	}
	response, err := routes.hooks.RegisterHook(ctx, &pb.RegisterHookRequest{Orcid: orcid, Url: target})
	return response.GetCreated(), err
}

// origin returns the base URL that the client used. The gateway itself serves plain HTTP, so only the configured public
// URL can show that the client used HTTPS.
func (routes orcidRoutes) origin(r *http.Request) string {
	if public, err := url.Parse(routes.publicURL); err == nil && strings.EqualFold(public.Host, r.Host) {
		return routes.publicURL
	}
	return "http://" + r.Host
}

// orcidError is an error response in ORCID's format, for the errors that have an ORCID error code.
type orcidError struct {
	XMLName          xml.Name `json:"-" xml:"http://www.orcid.org/ns/error error"`
	ResponseCode     int      `json:"response-code" xml:"response-code"`
	DeveloperMessage string   `json:"developer-message" xml:"developer-message"`
	UserMessage      string   `json:"user-message" xml:"user-message"`
	ErrorCode        int      `json:"error-code" xml:"error-code"`
	MoreInfo         string   `json:"more-info" xml:"more-info"`
}

func writeHookError(w http.ResponseWriter, r *http.Request, orcid string, httpErr httpError) {
	coded := func(status, code int, userMessage string) {
		orcidError{
			ResponseCode: status, DeveloperMessage: httpErr.message, UserMessage: userMessage,
			ErrorCode: code, MoreInfo: orcidHelp,
		}.write(w, r)
	}
	switch _, wellFormed := profile.ParseORCID(orcid); {
	case httpErr.code == codes.InvalidArgument:
		coded(http.StatusBadRequest, 9012, "The webhook's URL cannot be used.")
	case httpErr.code == codes.NotFound && !wellFormed:
		coded(http.StatusNotFound, 9011, "There is no such ORCID iD.")
	case httpErr.code == codes.NotFound:
		coded(http.StatusNotFound, 9028, "There is no such webhook.")
	case httpErr.code == codes.Unauthenticated, httpErr.code == codes.PermissionDenied:
		unknown := oauthError{http.StatusUnauthorized, "invalid_token", "this is not an access token, or its key was deleted"}
		writeOAuthError(w, unknown, bearerChallenge+`, error="invalid_token"`)
	default:
		writeOAuthError(w, httpErr, "")
	}
}

const orcidHelp = "https://github.com/ringback-dev/ringback/blob/main/docs/profiles/orcid.md"

func (e orcidError) write(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Vary", "Accept")
	if wantsJSON(r.Header.Get("Accept")) {
		w.Header().Set("Content-Type", orcidJSONType)
		w.WriteHeader(e.ResponseCode)
		_ = encodeJSON(w, e)
		return
	}
	w.Header().Set("Content-Type", orcidXMLType)
	w.WriteHeader(e.ResponseCode)
	_, _ = io.WriteString(w, xml.Header)
	_ = xml.NewEncoder(w).Encode(e)
}

// wantsJSON reports whether an Accept header prefers a JSON type, such as application/vnd.orcid+json, to every XML
// type. If two types have the same weight, the first one wins.
func wantsJSON(accept string) (json bool) {
	var best float64
	for choice := range strings.SplitSeq(accept, ",") {
		media, params, _ := mime.ParseMediaType(choice)
		weight, _ := strconv.ParseFloat(cmp.Or(params["q"], "1"), 64)
		if weight > best && (strings.HasSuffix(media, "json") || strings.HasSuffix(media, "xml")) {
			best, json = weight, strings.HasSuffix(media, "json")
		}
	}
	return json
}
