package cli_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func flagsKeepOtherCredentials(t *testing.T, sys *harness.System) {
	sh, _ := asTenant(t, sys)
	update := func(flags ...string) *pb.Endpoint {
		e := &pb.Endpoint{}
		sh.decode(e, append([]string{"endpoints", "update", "e"}, flags...)...)
		return e
	}
	sh.ok("endpoints", "create", harness.NewTLSReceiver(t, sys.CA).URL, "--id", "e", "--bearer", "token")
	has(t, sh.fails(3, "endpoints", "update", "e", "--basic-password", "x"), "--basic-user")
	has(t, sh.fails(2, "endpoints", "update", "e", "--bearer", "x", "--basic-user", "u"), "not both")
	require.NotEmpty(t, update("--basic-user", "").GetAuth().GetBearer())

	identity := sys.CA.Issue(t, "member.test")
	both := update("--client-cert-file", identity.CertFile, "--client-key-file", identity.KeyFile)
	require.NotEmpty(t, both.GetAuth().GetBearer())
	has(t, sh.ok("endpoints", "show", "e"), "CN=member.test")
	require.Nil(t, update("--client-cert-file", "").GetClientCertificate())

	update("--basic-user", "u", "--basic-password", "p")
	require.Equal(t, "u", update("--bearer", "").GetAuth().GetBasic().GetUsername())
	require.NotEmpty(t, update("--bearer", "token", "--basic-user", "").GetAuth().GetBearer())
	require.Nil(t, update("--bearer", "").GetAuth())
}

func applyKeepsAClientCertificate(t *testing.T, sys *harness.System) {
	sh, tenant, identity := asAdmin(t, sys), sys.Tenant(t), sys.CA.Issue(t)
	url := harness.NewTLSReceiver(t, sys.CA).URL
	apply := func(field string) *pb.ClientCertificate {
		file := "tenants: [{id: " + tenant.ID + ", endpoints: [{id: e, url: '" + url + "'" + field + "}]}]"
		sh.with("CERT="+identity.CertPEM, "KEY="+identity.KeyPEM).ok("apply", "-f", harness.WriteFile(t, "a.yaml", file))
		e, err := tenant.API.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: tenant.ID, Id: "e"})
		require.NoError(t, err)
		return e.GetClientCertificate()
	}
	require.NotNil(t, apply(", client_certificate: {certificate: !env CERT, private_key: !env KEY}"))
	require.NotNil(t, apply(", description: a file that does not know the field"))
	require.Nil(t, apply(", client_certificate: null"))
}

func signatureFlagsAndApply(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	url := harness.NewReceiver(t).URL
	stored := func() *pb.Signature {
		e := &pb.Endpoint{}
		sh.decode(e, "endpoints", "show", "e")
		return e.GetSignature()
	}
	has(t, sh.fails(3, "endpoints", "create", url, "--signature-header", "X-Mac"), "signature.secret")
	sh.ok("endpoints", "create", url, "--id", "e", "--signature-header", "X-Mac", "--signature-secret", "s3cret",
		"--signature-value", "v1={signature}")
	sh.ok("endpoints", "update", "e", "--signature-algorithm", "sha512", "--signature-encoding", "base64")
	has(t, sh.ok("endpoints", "show", "e"), `X-Mac: v1={signature}, the HMAC-SHA512 of "{body}" in base64`)
	sh.ok("endpoints", "update", "e", "--signature-header", "")
	require.Nil(t, stored())

	apply := func(field string) string {
		file := "tenants: [{id: " + tenant.ID + ", endpoints: [{id: e, url: '" + url + "'" + field + "}]}]"
		return sh.ok("apply", "-f", harness.WriteFile(t, "a.yaml", file))
	}
	apply(", signature: {header: X-Mac, secret: first}")
	has(t, apply(", signature: {header: X-Mac, secret: second}"), "credentials")
	apply(", description: a file that does not know the field")
	require.Equal(t, "X-Mac", stored().GetHeader())
	apply(", signature: null")
	require.Nil(t, stored())
}
