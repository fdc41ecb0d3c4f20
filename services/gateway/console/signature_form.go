package console

import (
	"net/url"
	"strings"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// signatureForm holds the part of the endpoint form that sets the additional signature.
type signatureForm struct {
	Header, Secret            string
	Algorithm, Encoding       string // Empty for the default.
	Content                   string // With backslash escapes, because a text field cannot hold a line break.
	Value                     string
	TimestampHeader, IDHeader string
	Existed                   bool // The endpoint had a signature when the form was opened.
}

func fillSignatureForm(s *pb.Signature) signatureForm {
	if s == nil {
		return signatureForm{}
	}
	f := signatureForm{
		Header: s.GetHeader(), Secret: s.GetSecret(), Value: s.GetValue(),
		Content:         strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`).Replace(s.GetContent()),
		TimestampHeader: s.GetTimestampHeader(), IDHeader: s.GetIdHeader(), Existed: true,
	}
	if s.GetAlgorithm() != pb.SignatureAlgorithm_SIGNATURE_ALGORITHM_UNSPECIFIED {
		f.Algorithm = describe.Enum(s.GetAlgorithm())
	}
	if s.GetEncoding() != pb.SignatureEncoding_SIGNATURE_ENCODING_UNSPECIFIED {
		f.Encoding = describe.Enum(s.GetEncoding())
	}
	return f
}

func readSignatureForm(values url.Values) signatureForm {
	get := func(name string) string { return strings.TrimSpace(values.Get("signature_" + name)) }
	return signatureForm{
		Header: get("header"), Algorithm: get("algorithm"), Encoding: get("encoding"), Value: get("value"),
		TimestampHeader: get("timestamp_header"), IDHeader: get("id_header"), Existed: values.Has("had_signature"),
		// Spaces are significant in these two.
		Secret: values.Get("signature_secret"), Content: values.Get("signature_content"),
	}
}

// isSet reports whether the form asks for a signature. Emptying the header removes an existing one. A new one that has
// only a secret counts as set, so that the user is told what is missing.
func (f signatureForm) isSet() bool { return f.Header != "" || !f.Existed && f.Secret != "" }

// signature returns the signature that the form describes, or nil if there is none.
func (f signatureForm) signature() (*pb.Signature, error) {
	if !f.isSet() {
		return nil, nil
	}
	s := &pb.Signature{
		Header: f.Header, Secret: f.Secret, Value: f.Value, TimestampHeader: f.TimestampHeader, IdHeader: f.IDHeader,
		Content: strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r").Replace(f.Content),
	}
	if f.Algorithm != "" {
		number, err := lenient.Enum(s.GetAlgorithm().Descriptor(), f.Algorithm)
		if err != nil {
			return nil, invalid("signature.algorithm", err)
		}
		s.Algorithm = pb.SignatureAlgorithm(number)
	}
	if f.Encoding != "" {
		number, err := lenient.Enum(s.GetEncoding().Descriptor(), f.Encoding)
		if err != nil {
			return nil, invalid("signature.encoding", err)
		}
		s.Encoding = pb.SignatureEncoding(number)
	}
	return s, nil
}
