package egress

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

const maxURL = 8 << 10

// A rawURL is a URL split into parts with every byte preserved. net/url cannot be used because it re-encodes paths.
type rawURL struct {
	scheme    string
	userinfo  string // Without the @.
	authority string // The host, and the port if there is one.
	rest      string // The path and the query.
}

func splitURL(s string) rawURL {
	var u rawURL
	u.scheme, u.authority, _ = strings.Cut(s, "://")
	if end := strings.IndexAny(u.authority, "/?#"); end >= 0 {
		u.authority, u.rest = u.authority[:end], u.authority[end:]
	}
	if at := strings.LastIndexByte(u.authority, '@'); at >= 0 {
		u.userinfo, u.authority = u.authority[:at], u.authority[at+1:]
	}
	return u
}

func (u rawURL) String() string {
	if u.userinfo == "" {
		return u.withoutCredentials()
	}
	return u.scheme + "://" + u.userinfo + "@" + u.authority + u.rest
}

func (u rawURL) withoutCredentials() string { return u.scheme + "://" + u.authority + u.rest }

// A parsedURL is a validated URL that requests can be sent to.
type parsedURL struct {
	rawURL
	user *url.Userinfo
	host string // A name in lower case, or an address without brackets.
	port uint16
}

func (l parsedURL) secure() bool { return l.scheme == "https" }

func (l parsedURL) hostPort() string { return net.JoinHostPort(l.host, strconv.Itoa(int(l.port))) }

// NormalizeURL returns a URL in the form that CheckEndpoint would save. It does not check the address.
func NormalizeURL(s string) (string, error) {
	l, err := parseURL(s)
	if err != nil {
		return "", err
	}
	return l.String(), nil
}

// parseURL validates a URL and changes as little as possible: it trims spaces, lower-cases the scheme, drops the
// fragment and encodes non-ASCII characters. Its errors never include the URL, which may contain a password.
func parseURL(s string) (parsedURL, error) {
	s = strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' })
	whole := splitURL(s)
	if whole.userinfo == "" && strings.Contains(whole.rest, "@") && looksLikeUser(whole.authority) {
		return parsedURL{}, errors.New("seems to have a password with a /, ? or #, which must be percent-encoded")
	}
	s, _, _ = strings.Cut(s, "#")
	l := parsedURL{rawURL: splitURL(s)}
	l.scheme, l.userinfo, l.rest = strings.ToLower(l.scheme), escapeNonASCII(l.userinfo), escapeNonASCII(l.rest)
	switch {
	case s == "":
		return l, errors.New("is required")
	case !utf8.ValidString(s):
		return l, errors.New("is not UTF-8: percent-encode its bytes")
	case strings.ContainsFunc(s, unicode.IsControl):
		return l, errors.New("has a control character: remove any line break or tab")
	case l.scheme != "http" && l.scheme != "https":
		return l, errors.New("must begin with https:// or http://")
	case strings.Contains(s, " "):
		return l, errors.New("has a space: write it as %20")
	}
	if l.userinfo != "" {
		parsed, err := url.Parse("http://" + l.userinfo + "@host")
		if err != nil {
			return l, errors.New("has a user or password with a character that must be percent-encoded")
		}
		l.user = parsed.User
	}
	return l, l.parseAuthority()
}

// looksLikeUser reports whether an authority looks like "user:password": a colon followed by something not a port.
func looksLikeUser(authority string) bool {
	_, port, found := strings.Cut(authority, ":")
	return found && !strings.HasPrefix(authority, "[") && strings.Trim(port, "0123456789") != ""
}

func (l *parsedURL) parseAuthority() error {
	host, port := l.authority, ""
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host, port = host[:colon], host[colon:]
	}
	defaultPort := "80"
	if l.secure() {
		defaultPort = "443"
	}
	number, err := strconv.ParseUint(cmp.Or(strings.TrimPrefix(port, ":"), defaultPort), 10, 16)
	if err != nil || number == 0 {
		return errors.New("has a port that is not a number from 1 to 65535")
	}
	l.port = uint16(number)

	if inner, bracketed := strings.CutPrefix(host, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		addr, err := netip.ParseAddr(inner)
		if err != nil || !closed || !addr.Is6() || addr.Zone() != "" {
			return errors.New("has brackets around something other than an IPv6 address without a zone")
		}
		l.host = addr.Unmap().String()
		return nil
	}
	if strings.ContainsFunc(host, func(r rune) bool { return r > unicode.MaxASCII }) {
		host, err = idna.Lookup.ToASCII(host)
		if err != nil {
			return errors.New("has a host that is not a valid international name: check it, or write its xn-- form")
		}
	}
	l.authority, l.host = host+port, strings.ToLower(host)
	return checkHost(l.host)
}

func checkHost(host string) error {
	labels := strings.Split(strings.TrimSuffix(host, "."), ".")
	for _, label := range labels {
		hasBadChar := strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != ""
		if label == "" || len(label) > 63 || len(host) > 254 || hasBadChar {
			return errors.New("has no valid host: write it as https://example.org/webhooks")
		}
	}
	// Reject hosts such as 0177.1 and 0x7f000001, because resolvers disagree on which address they mean.
	last := labels[len(labels)-1]
	hex, isHex := strings.CutPrefix(last, "0x")
	numeric := strings.Trim(last, "0123456789") == "" || isHex && strings.Trim(hex, "0123456789abcdef") == ""
	if _, err := netip.ParseAddr(host); numeric && err != nil {
		return errors.New("has a numeric host: write an IPv4 address as four decimal numbers. " +
			"A private one also needs --allow-net")
	}
	return nil
}

func escapeNonASCII(s string) string {
	var out strings.Builder
	for _, c := range []byte(s) {
		if c > unicode.MaxASCII {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}
