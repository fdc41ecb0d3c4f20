package console_test

import (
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
