// Package field tests Ringback against the receivers, name servers and token servers that are found in practice, many
// of which deviate from the standards, and checks the limits on what a key or a session may change.
package field

import (
	"testing"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestReceivers(t *testing.T) {
	t.Parallel()
	harness.Up(t, harness.Set("dns-server", startIPv4OnlyDNS(t))).RunSubtests(t,
		statusLineDecides, compressedErrorIsReadable, redirectIsExplained, retryAfterAsUnixTime, resetAfterReadIsRecorded,
		renegotiation, handshakeFailuresNameTheCause, unansweredAAAAAndStalledAddress,
		tokenServers, bearerSchemeIsSentOnce, clientCertificateWithOtherCredentials, secretsAreCanonical,
		everySecretSignsUntilItsOverlapEnds, timestampHasSixDigits, orcidTokensAndContentTypes, crossrefTrackingID,
		hooksKeyCannotMoveCredentials, onlyTheAdminWidensBroadcasts,
	)
}

// sendOnce creates a tenant with the endpoint, publishes an event, and returns the only attempt to deliver it.
func sendOnce(t *testing.T, sys *harness.System, endpoint *pb.Endpoint) *pb.Attempt {
	t.Helper()
	tenant := sys.Tenant(t)
	endpoint.Policy = harness.Retries()
	tenant.Endpoint(endpoint)
	return tenant.AwaitAttempts(tenant.Send(`{}`), 1)[0]
}

func bearer(token string) *pb.Auth { return &pb.Auth{Method: &pb.Auth_Bearer{Bearer: token}} }

func pairOf(c harness.Certificate) *pb.ClientCertificate {
	return &pb.ClientCertificate{Certificate: c.CertPEM, PrivateKey: c.KeyPEM}
}
