package describe

import (
	"cmp"
	"fmt"
	"strings"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Signature describes an endpoint's additional signature without its secret, or returns "" if there is none.
func Signature(s *pb.Signature) string {
	if s == nil {
		return ""
	}
	algorithm := cmp.Or(s.GetAlgorithm(), pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_SHA256)
	encoding := cmp.Or(s.GetEncoding(), pb.SignatureEncoding_SIGNATURE_ENCODING_HEX)
	text := fmt.Sprintf("%s: %s, the HMAC-%s of %q in %s", s.GetHeader(), cmp.Or(s.GetValue(), "{signature}"),
		strings.ToUpper(Enum(algorithm)), cmp.Or(s.GetContent(), "{body}"), Enum(encoding))
	if s.GetTimestampHeader() != "" {
		text += "; " + s.GetTimestampHeader() + ": {timestamp}"
	}
	if s.GetIdHeader() != "" {
		text += "; " + s.GetIdHeader() + ": {id}"
	}
	return text
}
