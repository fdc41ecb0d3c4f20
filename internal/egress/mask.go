package egress

import (
	"slices"
	"strings"

	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Mask hides an endpoint's credentials towards its receiver, in place. The signing secret is not one of them.
func Mask(e *pb.Endpoint) {
	if u := split(e.GetUrl()); u.userinfo != "" {
		shown, _ := cutSecret(u.userinfo)
		u.userinfo = shown + secret.Mask
		e.Url = u.String()
	}
	for name := range e.GetHeaders() {
		if carriesCredential(name) {
			e.Headers[name] = secret.Mask
		}
	}
	if _, value := authSecret(e.GetAuth()); value != nil {
		*value = secret.Mask
	}
}

// Unmask puts the stored value wherever an update has sent a mask back. A mask that stands for nothing stays, for
// CheckEndpoint to refuse.
func Unmask(updated, stored *pb.Endpoint) {
	u, old := split(updated.GetUrl()), split(stored.GetUrl())
	if shown, hidden := cutSecret(u.userinfo); hidden == secret.Mask && old.userinfo != "" {
		// A password must not come back as a user name, where it would be shown.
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
}

// cutSecret cuts a URL's userinfo in front of its password. Without a password, the user is the secret.
func cutSecret(userinfo string) (shown, hidden string) {
	if user, password, _ := strings.Cut(userinfo, ":"); password != "" {
		return user + ":", password
	}
	return "", userinfo
}

func carriesCredential(header string) bool {
	header = strings.ToLower(header)
	return slices.ContainsFunc(
		[]string{"auth", "token", "secret", "key", "pass", "pwd", "cookie", "credential", "signature", "session", "jwt", "bearer"},
		func(word string) bool { return strings.Contains(header, word) })
}

// authSecret points at the one field of auth that is secret, if there is one.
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
