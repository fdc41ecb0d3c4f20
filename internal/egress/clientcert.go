package egress

import (
	"cmp"
	"crypto/tls"
	"strings"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// clientCertOf returns an endpoint's client certificate from whichever of the two fields holds it, or nil.
func clientCertOf(e *pb.Endpoint) *pb.ClientCertificate {
	return cmp.Or(e.GetClientCertificate(), e.GetAuth().GetMtls())
}

// clientCertField returns the name of the field that clientCertOf reads.
func clientCertField(e *pb.Endpoint) string {
	if e.GetClientCertificate() != nil {
		return "client_certificate"
	}
	return "auth.mtls"
}

func checkClientCert(e *pb.Endpoint, to parsedURL) error {
	switch {
	case clientCertOf(e) == nil:
		return nil
	case e.GetClientCertificate() != nil && e.GetAuth().GetMtls() != nil:
		return apierr.Invalid("client_certificate", "auth.mtls also holds a certificate: keep one of the two")
	case !to.secure():
		return apierr.Invalid(clientCertField(e), "needs an HTTPS URL: change the URL, or remove the certificate")
	}
	_, err := parseClientCert(e)
	return err
}

// parseClientCert parses the client certificate of an endpoint that has one.
func parseClientCert(e *pb.Endpoint) (*tls.Certificate, error) {
	pair, field := clientCertOf(e), clientCertField(e)
	switch {
	case pair.GetPrivateKey() == secret.Mask:
		return nil, maskedValueError(field + ".private_key")
	case len(pair.GetCertificate())+len(pair.GetPrivateKey()) > maxPEM:
		return nil, apierr.TooLarge(field, "32 KiB")
	case strings.Contains(pair.GetCertificate(), "PRIVATE KEY"):
		return nil, apierr.Invalid(field+".certificate",
			"holds a private key, and is shown to readers: move the key to private_key")
	}
	pem := func(s string) []byte { return []byte(strings.TrimLeft(s, "\uFEFF \t\r\n")) }
	identity, err := tls.X509KeyPair(pem(pair.GetCertificate()), pem(pair.GetPrivateKey()))
	if err != nil {
		return nil, apierr.Invalid(field,
			"certificate and private_key must be a matching pair, as PEM without a passphrase")
	}
	return &identity, nil
}
