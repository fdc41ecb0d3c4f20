package describe

import (
	"crypto/x509"
	"encoding/pem"
	"strings"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Certificate returns the subject and the expiry of a client certificate, or "" if there is none.
func Certificate(pair *pb.ClientCertificate) string {
	if pair == nil {
		return ""
	}
	if block, _ := pem.Decode([]byte(strings.TrimLeft(pair.GetCertificate(), "\uFEFF \t"))); block != nil {
		if leaf, err := x509.ParseCertificate(block.Bytes); err == nil {
			return leaf.Subject.String() + ", valid until " + Time(leaf.NotAfter)
		}
	}
	return "Set"
}
