package egress

import (
	"maps"
	"slices"
	"strings"

	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Mask replaces the credentials that an endpoint sends to its receiver with secret.Mask, in place. It leaves the
// signing secret unchanged.
func Mask(e *pb.Endpoint) {
	e.Url = MaskURL(e.GetUrl())
	e.Headers = MaskHeaders(e.GetHeaders())
	if _, value := authSecret(e.GetAuth()); value != nil {
		*value = secret.Mask
	}
	if pair := e.GetClientCertificate(); pair != nil {
		pair.PrivateKey = secret.Mask
	}
	if signature := e.GetSignature(); signature != nil {
		signature.Secret = secret.Mask
	}
}

// MaskHeaders returns a copy of the headers in which the values that are probably credentials are secret.Mask.
func MaskHeaders(headers map[string]string) map[string]string {
	masked := maps.Clone(headers)
	for name := range masked {
		if carriesCredential(name) {
			masked[name] = secret.Mask
		}
	}
	return masked
}

// MaskURL returns a URL with its password, or else its user name, replaced with secret.Mask.
func MaskURL(url string) string {
	u := splitURL(url)
	if u.userinfo == "" {
		return url
	}
	shown, _ := cutSecret(u.userinfo)
	u.userinfo = shown + secret.Mask
	return u.String()
}

// Unmask restores the stored value of each credential that an update sent back as secret.Mask. A mask with no stored
// value is left in place, and CheckEndpoint then rejects it.
func Unmask(updated, stored *pb.Endpoint) {
	u, old := splitURL(updated.GetUrl()), splitURL(stored.GetUrl())
	if shown, hidden := cutSecret(u.userinfo); hidden == secret.Mask && old.userinfo != "" {
		// Never restore a password into the user name, which is not masked.
		if oldShown, oldHidden := cutSecret(old.userinfo); (shown == "") == (oldShown == "") {
			u.userinfo = shown + oldHidden
			updated.Url = u.String()
		}
	}
	for name, value := range updated.GetHeaders() {
		for oldName, oldValue := range stored.GetHeaders() {
			if value == secret.Mask && strings.EqualFold(name, oldName) {
				updated.Headers[name] = oldValue
			}
		}
	}
	field, value := authSecret(updated.GetAuth())
	if oldField, oldValue := authSecret(stored.GetAuth()); value != nil && *value == secret.Mask && field == oldField {
		*value = *oldValue
	}
	pair, storedPair := updated.GetClientCertificate(), clientCertOf(stored)
	if pair.GetPrivateKey() == secret.Mask && storedPair != nil {
		pair.PrivateKey = storedPair.GetPrivateKey()
	}
	if updated.GetSignature().GetSecret() == secret.Mask && stored.GetSignature() != nil {
		updated.Signature.Secret = stored.GetSignature().GetSecret()
	}
}

// cutSecret splits a URL's userinfo into the part that may be shown and the secret part. The secret is the password or,
// if there is none, the user name.
func cutSecret(userinfo string) (shown, hidden string) {
	if user, password, _ := strings.Cut(userinfo, ":"); password != "" {
		return user + ":", password
	}
	return "", userinfo
}

func carriesCredential(header string) bool {
	header = strings.ToLower(header)
	return slices.ContainsFunc(
		[]string{
			"auth", "token", "secret", "key", "pass", "pwd", "cookie", "credential", "signature", "session",
			"jwt", "bearer",
		},
		func(word string) bool { return strings.Contains(header, word) })
}

// authSecret returns the name of auth's secret field and a pointer to it, or nil if there is none.
func authSecret(auth *pb.Auth) (field string, value *string) {
	switch {
	case auth.GetBearer() != "":
		return "bearer", &auth.GetMethod().(*pb.Auth_Bearer).Bearer
	case auth.GetBasic().GetPassword() != "":
		return "password", &auth.GetBasic().Password
	case auth.GetBasic() != nil:
		return "username", &auth.GetBasic().Username
	case auth.GetOauth2() != nil:
		return "client_secret", &auth.GetOauth2().ClientSecret
	case auth.GetMtls() != nil:
		return "private_key", &auth.GetMtls().PrivateKey
	}
	return "", nil
}

// MovesCredentials reports whether changing an endpoint's URL to newURL would send one of its stored credentials to
// another scheme, host or port. It returns false if newURL is invalid, because such a URL cannot be saved.
func MovesCredentials(stored *pb.Endpoint, newURL string) bool {
	to, err := parseURL(newURL)
	if err != nil {
		return false
	}
	if from, err := parseURL(stored.GetUrl()); err == nil && from.route(false) == to.route(false) {
		return false
	}
	_, hidden := cutSecret(to.userinfo)
	return stored.GetAuth().GetMethod() != nil || stored.GetClientCertificate() != nil ||
		stored.GetSignature() != nil || // A signature that covers no timestamp can be replayed like a token.
		slices.ContainsFunc(slices.Collect(maps.Keys(stored.GetHeaders())), carriesCredential) ||
		hidden == secret.Mask // Unmask would copy the password from the stored URL.
}
