package egress

import (
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxSignatureHeaderName = 256

// checkSignature validates the secret and the header names of an endpoint's additional signature.
func checkSignature(e *pb.Endpoint) error {
	s := e.GetSignature()
	switch {
	case s == nil:
		return nil
	case s.GetHeader() == "":
		return apierr.Invalid("signature.header", "is required: name the header that carries the signature")
	case s.GetSecret() == "":
		return apierr.Invalid("signature.secret", "is required: give the secret that the receiver verifies with")
	case s.GetSecret() == secret.Mask:
		return maskedValueError("signature.secret")
	case len(s.GetSecret()) > maxCredential:
		return apierr.TooLarge("signature.secret", "8 KiB")
	}
	setBy := map[string]string{} // The field that sets each header, by the header's lower-case name.
	for name := range e.GetHeaders() {
		setBy[strings.ToLower(name)] = "headers"
	}
	for _, header := range profile.SignatureHeaders(s) {
		lower := strings.ToLower(header.Name)
		switch {
		case len(header.Name) > maxSignatureHeaderName:
			return apierr.TooLarge(header.Field, "256 bytes")
		case !httpguts.ValidHeaderFieldName(header.Name):
			return apierr.Invalid(header.Field,
				"a name may hold only letters, digits, hyphens and the like: no space, colon or line break")
		case isReservedHeader(lower), lower == "user-agent":
			return apierr.Invalid(header.Field, "%s is set by Ringback: use another name", header.Name)
		case setBy[lower] != "":
			return apierr.Invalid(header.Field, "%s is also set by %s: keep one of the two", header.Name, setBy[lower])
		}
		setBy[lower] = header.Field
	}
	return nil
}
