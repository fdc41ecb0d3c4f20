package egress

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A failure describes why a request got no response. Its message is shown to the tenant, so it must not quote the
// request or the response, or name the operator's machines.
type failure struct {
	kind    pb.ErrorKind
	message string
}

func (f *failure) Error() string { return f.message }

func fail(kind pb.ErrorKind, format string, args ...any) *failure {
	return &failure{kind, fmt.Sprintf(format, args...)}
}

// toAttemptError converts an error from sending a request into the form that is recorded for the attempt.
func toAttemptError(ctx context.Context, err error, timeout time.Duration) *pb.AttemptError {
	f := classify(err)
	switch {
	case ctx.Err() != nil:
		f = fail(pb.ErrorKind_ERROR_KIND_CONNECTION, "Ringback broke the request off")
	case f.kind == pb.ErrorKind_ERROR_KIND_TIMEOUT:
		f = fail(f.kind, "%s within the timeout of %v", f.message, timeout)
	}
	return &pb.AttemptError{Kind: f.kind, Message: strings.ToValidUTF8(f.message, "?")}
}

// classify maps a network, TLS or HTTP error to a failure.
func classify(err error) *failure {
	if known, ok := errors.AsType[*failure](err); ok {
		return known
	}
	if unverified, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fail(pb.ErrorKind_ERROR_KIND_TLS, "%s", describeCertError(unverified.Err))
	}
	op, _ := errors.AsType[*net.OpError](err)
	switch {
	case isTimeout(err) && op != nil && op.Op == "dial":
		return fail(pb.ErrorKind_ERROR_KIND_TIMEOUT, "no connection was made")
	case isTimeout(err):
		return fail(pb.ErrorKind_ERROR_KIND_TIMEOUT, "no response came")
	case errors.Is(err, syscall.ECONNREFUSED):
		return fail(pb.ErrorKind_ERROR_KIND_REFUSED, "the connection was refused")
	case op != nil && op.Op == "remote error": // TLS 1.3 rejects a client certificate after the handshake.
		return fail(pb.ErrorKind_ERROR_KIND_TLS, "the receiver refused the connection: %v", op.Err)
	case op != nil && op.Op == "dial":
		return fail(pb.ErrorKind_ERROR_KIND_CONNECTION, "no connection could be made: %v", rootCause(op))
	case op != nil, errors.Is(err, io.EOF):
		return fail(pb.ErrorKind_ERROR_KIND_CONNECTION, "the connection was closed before a response came")
	}
	return fail(pb.ErrorKind_ERROR_KIND_CONNECTION,
		"the response was not valid HTTP, or its status line was cut short or too long")
}

func isTimeout(err error) bool {
	return errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded)
}

// handshakeFailure describes a failed TLS handshake. Servers say little about why they end one, so the message names
// the likely cause, judging by how far the handshake got.
func handshakeFailure(err error, askedForCert bool) error {
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return fail(pb.ErrorKind_ERROR_KIND_TLS, "the receiver does not speak TLS on this port")
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok || isTimeout(err) {
		return err
	}
	cause := rootCause(err).Error()
	hint := "the receiver may have none of Ringback's cipher suites: it should offer TLS 1.3, " +
		"or ECDHE with AES-GCM or ChaCha20"
	switch {
	case askedForCert:
		hint = "the receiver asked for a client certificate, so check the endpoint's"
	case strings.Contains(cause, "protocol version"):
		hint = "the receiver offers only older versions"
	case strings.Contains(cause, "unrecognized name"):
		hint = "the receiver has no certificate for the URL's host"
	}
	return fail(pb.ErrorKind_ERROR_KIND_TLS, "the handshake for TLS 1.2 or later failed (%.200s): %s", cause, hint)
}

func describeCertError(err error) string {
	if mismatch, ok := errors.AsType[x509.HostnameError](err); ok {
		return "the certificate is not for " + mismatch.Host
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return "the certificate has expired, or is not yet valid"
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return "the certificate is not from a trusted authority, or its chain is incomplete: " +
			"the operator can add roots with --ca-file"
	}
	return fmt.Sprintf("the certificate is not valid: %.200s", err.Error())
}

// rootCause returns the innermost error. The errors that wrap it can contain local addresses.
func rootCause(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}
