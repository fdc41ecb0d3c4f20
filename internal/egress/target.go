package egress

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"maps"
	"slices"
	"strings"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const userAgent = "Ringback"

type digest = [sha256.Size]byte

// A route is the key of the connection pool: requests with equal routes can share a connection.
type route struct {
	host            string
	port            uint16
	secure          bool
	allowedNetsOnly bool   // Set for plain HTTP when HTTPS is required. See Guard.checkAddr.
	identity        digest // The hash of the client certificate.
}

func (l parsedURL) route(needsHTTPS bool) route {
	return route{host: l.host, port: l.port, secure: l.secure(), allowedNetsOnly: needsHTTPS && !l.secure()}
}

// A Target is an endpoint whose URL, headers and credentials have been parsed once for use in many requests. It is safe
// for concurrent use.
type Target struct {
	url         string // Without credentials.
	host        string
	route       route
	head        string // The request line, and the headers that every request has.
	identity    *tls.Certificate
	tokenSource *tokenSource
	err         error // If set, the endpoint is unusable and every Send fails with this error.
}

// Target prepares an endpoint for Send. If the endpoint is invalid, each Send to the target reports the error.
func (c *Client) Target(e *pb.Endpoint, needsHTTPS bool) *Target {
	to, err := parseURL(e.GetUrl())
	if err != nil {
		return &Target{err: fail(pb.ErrorKind_ERROR_KIND_BLOCKED, "the URL %v", err)}
	}
	t := &Target{url: to.withoutCredentials(), host: to.hostPort(), route: to.route(needsHTTPS), head: head(e, to)}
	if err := c.addCredentials(t, e); err != nil {
		t.err = fail(pb.ErrorKind_ERROR_KIND_AUTH, "%v", err)
	}
	return t
}

// Host returns the "host:port" that requests are sent to.
func (t *Target) Host() string { return t.host }

func (c *Client) addCredentials(t *Target, e *pb.Endpoint) (err error) {
	if err := CheckHeaders(e.GetHeaders()); err != nil {
		return err
	}
	if pair := clientCertOf(e); pair != nil {
		t.identity, err = parseClientCert(e)
		if err != nil {
			return err
		}
		t.route.identity = sha256.Sum256([]byte(pair.GetCertificate()))
	}
	switch method := e.GetAuth().GetMethod().(type) {
	case *pb.Auth_Bearer:
		err = checkCredential("auth.bearer", method.Bearer, true)
	case *pb.Auth_Oauth2:
		t.tokenSource, err = c.tokenSource(method.Oauth2, t)
	}
	return err
}

// head returns the request line and the headers that are the same for every request to the endpoint.
func head(e *pb.Endpoint, to parsedURL) string {
	path := to.rest
	if !strings.HasPrefix(path, "/") {
		path = "/" + path
	}
	lines := []string{"POST " + path + " HTTP/1.1", "Host: " + to.authority}
	names := slices.Sorted(maps.Keys(e.GetHeaders()))
	if !slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, "User-Agent") }) {
		lines = append(lines, "User-Agent: "+userAgent)
	}
	for _, name := range names {
		lines = append(lines, name+": "+e.GetHeaders()[name])
	}
	switch auth := e.GetAuth(); {
	case auth.GetBearer() != "":
		lines = append(lines, "Authorization: "+bearerValue(auth.GetBearer()))
	case auth.GetBasic() != nil:
		lines = append(lines, basicAuthHeader(auth.GetBasic().GetUsername(), auth.GetBasic().GetPassword()))
	case to.user != nil:
		password, _ := to.user.Password()
		lines = append(lines, basicAuthHeader(to.user.Username(), password))
	}
	return strings.Join(lines, "\r\n") + "\r\n"
}

// bearerValue returns the Authorization value for a token. Users often paste a token together with its scheme, or with
// the whole header, and some token servers issue it with the scheme. Those are not repeated.
func bearerValue(token string) string {
	for {
		word, rest, _ := strings.Cut(strings.TrimSpace(token), " ")
		if rest == "" || !slices.Contains([]string{"bearer", "bearer:", "authorization:"}, strings.ToLower(word)) {
			return "Bearer " + strings.TrimSpace(token)
		}
		token = rest
	}
}

func basicAuthHeader(user, password string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

// HostOf returns what Target.Host would return for an endpoint with this URL.
func HostOf(url string) string {
	to, err := parseURL(url)
	if err != nil {
		return ""
	}
	return to.hostPort()
}
