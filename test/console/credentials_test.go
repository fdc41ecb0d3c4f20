package console_test

import (
	"crypto/hmac"
	"crypto/sha512"
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func clientCertificate(t *testing.T, s site) {
	tenant, identity := s.Tenant(t), s.CA.Issue(t, "member.test")
	tenant.Endpoint(&pb.Endpoint{
		Id: "crm", Url: harness.NewTLSReceiver(t, s.CA).URL, Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "token"}},
	})
	b := s.visit(t, tenant)
	save := func(fields map[string]string) {
		b.open(s.page("endpoint/edit", tenant.ID, "crm"))
		for name, value := range fields {
			b.eval(`(name, value) => { document.getElementsByName(name)[0].value = value }`, name, value)
		}
		b.follow("Save changes")
	}
	save(map[string]string{"certificate": identity.CertPEM, "private_key": identity.KeyPEM})
	save(map[string]string{"description": "The certificate stays"})
	b.awaitText("main", "The certificate stays", "Bearer token", "CN=member.test")
	save(map[string]string{"certificate": ""})
	require.Nil(t, getEndpoint(t, tenant, "crm").GetClientCertificate())
}

func additionalSignature(t *testing.T, s site) {
	tenant, receiver := s.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: receiver.URL})
	b := s.visit(t, tenant)
	b.open(s.page("endpoint/edit", tenant.ID, "crm"))
	b.click("Additional signature")
	b.fill("signature_secret", " s3cret")
	b.fill("signature_algorithm", "SHA-512")
	b.fill("signature_content", `{id}\n{body}`)
	b.follow("Save changes")
	b.awaitText("main", "is required")
	b.fill("signature_header", "X-Mac")
	b.follow("Save changes")

	// Saving the form again keeps the secret and the line break.
	b.open(s.page("endpoint/edit", tenant.ID, "crm"))
	require.NotContains(t, b.html(), "s3cret")
	b.follow("Save changes")
	b.awaitText("main", "X-Mac: {signature}", "HMAC-SHA512")
	tenant.Send(`{}`)
	request := receiver.Await(1)[0]
	mac := hmac.New(sha512.New, []byte(" s3cret"))
	mac.Write(append([]byte(request.ID()+"\n"), request.Body...))
	require.Equal(t, hex.EncodeToString(mac.Sum(nil)), request.Header.Get("X-Mac"))

	b.open(s.page("endpoint/edit", tenant.ID, "crm"))
	b.eval(`() => { document.getElementsByName("signature_header")[0].value = "" }`)
	b.follow("Save changes")
	require.Nil(t, getEndpoint(t, tenant, "crm").GetSignature())
}
