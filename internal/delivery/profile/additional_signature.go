package profile

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"hash"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// The placeholders of a signature's templates.
const (
	idPlaceholder        = "{id}"
	timestampPlaceholder = "{timestamp}"
	bodyPlaceholder      = "{body}"
	signaturePlaceholder = "{signature}"
)

const maxTemplate = 1 << 10

// A SignatureHeader is the name of a header that an additional signature sets, and the endpoint's field that holds it.
type SignatureHeader struct{ Field, Name string }

// SignatureHeaders returns the headers that an additional signature sets. It returns none for nil.
func SignatureHeaders(s *pb.Signature) []SignatureHeader {
	return slices.DeleteFunc([]SignatureHeader{
		{"signature.header", s.GetHeader()},
		{"signature.timestamp_header", s.GetTimestampHeader()},
		{"signature.id_header", s.GetIdHeader()},
	}, func(header SignatureHeader) bool { return header.Name == "" })
}

// addSignature signs the request's body in the scheme s, and adds that scheme's headers in place of any that have the
// same names. It returns the request unchanged if s is nil.
func addSignature(request Request, s *pb.Signature, id string, now time.Time) (Request, error) {
	if s == nil {
		return request, nil
	}
	newHash, encode := hashOf(s.GetAlgorithm()), encoderOf(s.GetEncoding())
	if newHash == nil || encode == nil {
		return Request{}, fmt.Errorf("this release cannot sign with %v and %v", s.GetAlgorithm(), s.GetEncoding())
	}
	timestamp := strconv.FormatInt(now.Unix(), 10)
	expand := strings.NewReplacer(idPlaceholder, id, timestampPlaceholder, timestamp).Replace

	mac := hmac.New(newHash, []byte(s.GetSecret()))
	before, after, signsBody := strings.Cut(cmp.Or(s.GetContent(), bodyPlaceholder), bodyPlaceholder)
	mac.Write([]byte(expand(before)))
	if signsBody {
		mac.Write(request.Body)
		mac.Write([]byte(expand(after)))
	}
	value := expand(cmp.Or(s.GetValue(), signaturePlaceholder))
	value = strings.ReplaceAll(value, signaturePlaceholder, encode(mac.Sum(nil)))

	for _, added := range []Header{{s.GetHeader(), value}, {s.GetTimestampHeader(), timestamp}, {s.GetIdHeader(), id}} {
		if added.Name != "" {
			sameName := func(h Header) bool { return strings.EqualFold(h.Name, added.Name) }
			request.Headers = append(slices.DeleteFunc(request.Headers, sameName), added)
		}
	}
	return request, nil
}

// hashOf returns the hash function of an algorithm, or nil if it is unknown.
func hashOf(algorithm pb.SignatureAlgorithm) func() hash.Hash {
	switch algorithm {
	case pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_UNSPECIFIED, pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_SHA256:
		return sha256.New
	case pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_SHA1:
		return sha1.New
	case pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_SHA512:
		return sha512.New
	}
	return nil
}

// encoderOf returns the function that writes bytes in an encoding, or nil if it is unknown.
func encoderOf(encoding pb.SignatureEncoding) func([]byte) string {
	switch encoding {
	case pb.SignatureEncoding_SIGNATURE_ENCODING_UNSPECIFIED, pb.SignatureEncoding_SIGNATURE_ENCODING_HEX:
		return hex.EncodeToString
	case pb.SignatureEncoding_SIGNATURE_ENCODING_BASE64:
		return base64.StdEncoding.EncodeToString
	}
	return nil
}

// checkSignature validates an additional signature's scheme. Package egress validates its secret, and the syntax of its
// header names.
func (p Profile) checkSignature(s *pb.Signature) error {
	if s == nil {
		return nil
	}
	for _, header := range SignatureHeaders(s) {
		if err := p.checkHeaderName(header.Field, header.Name); err != nil {
			return err
		}
	}
	if err := cmp.Or(
		checkTemplate("signature.content", s.GetContent(), idPlaceholder, timestampPlaceholder, bodyPlaceholder),
		checkTemplate("signature.value", s.GetValue(), signaturePlaceholder, idPlaceholder, timestampPlaceholder),
	); err != nil {
		return err
	}
	switch {
	case hashOf(s.GetAlgorithm()) == nil:
		return apierr.Invalid("signature.algorithm", "must be sha256, sha1 or sha512")
	case encoderOf(s.GetEncoding()) == nil:
		return apierr.Invalid("signature.encoding", "must be hex or base64")
	case strings.Count(s.GetContent(), bodyPlaceholder) > 1:
		return apierr.Invalid("signature.content", "has {body} more than once: keep one")
	case s.GetValue() != "" && !strings.Contains(s.GetValue(), signaturePlaceholder):
		return apierr.Invalid("signature.value", "must contain {signature}, as in sha256={signature}")
	case strings.ContainsFunc(s.GetValue(), unicode.IsControl):
		return apierr.Invalid("signature.value", "has a control character, such as a line break: remove it")
	}
	return nil
}

// checkTemplate rejects a word in braces that is not one of the allowed placeholders, because it is probably a typing
// error. Other braces are ordinary text.
func checkTemplate(field, template string, allowed ...string) error {
	if len(template) > maxTemplate {
		return apierr.TooLarge(field, "1 KiB")
	}
	for _, placeholder := range regexp.MustCompile(`\{ *[\w.-]+ *\}`).FindAllString(template, -1) {
		if !slices.Contains(allowed, placeholder) {
			return apierr.Invalid(field, "cannot contain %.40s: its placeholders are %s", placeholder,
				strings.Join(allowed, ", "))
		}
	}
	return nil
}
