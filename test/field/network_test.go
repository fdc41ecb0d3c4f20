package field

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// startIPv4OnlyDNS starts a name server that resolves every name to 127.0.0.2 and 127.0.0.1, and ignores AAAA queries.
func startIPv4OnlyDNS(t *testing.T) string {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	go func() {
		for packet := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			if m.Unpack(packet[:n]) != nil || len(m.Questions) != 1 || m.Questions[0].Type != dnsmessage.TypeA {
				continue
			}
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			for _, last := range []byte{2, 1} {
				m.Answers = append(m.Answers, dnsmessage.Resource{
					Header: dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET},
					Body:   &dnsmessage.AResource{A: [4]byte{127, 0, 0, last}},
				})
			}
			response, _ := m.Pack()
			_, _ = conn.WriteTo(response, from)
		}
	}()
	return conn.LocalAddr().String()
}

// unansweredAAAAAndStalledAddress uses a timeout that is shorter than the resolver's, so the delivery fails if it waits
// for the AAAA query.
func unansweredAAAAAndStalledAddress(t *testing.T, sys *harness.System) {
	receiver := harness.NewReceiver(t)
	address := receiver.Server.Listener.Addr().(*net.TCPAddr)
	stall(t, [4]byte{127, 0, 0, 2}, address.Port)
	tenant, policy := sys.Tenant(t), harness.Retries(time.Millisecond, time.Millisecond)
	policy.Timeout = durationpb.New(4 * time.Second)
	tenant.Endpoint(&pb.Endpoint{Url: strings.Replace(receiver.URL, "127.0.0.1", "receiver.test", 1), Policy: policy})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
}

// renegotiation uses OpenSSL as the receiver, because a Go server cannot renegotiate. The line "R" on its standard
// input makes it renegotiate and ask for a client certificate, and other lines are sent to the client.
func renegotiation(t *testing.T, sys *harness.System) {
	address, own := harness.Addr(t), sys.CA.Issue(t)
	server := exec.CommandContext(t.Context(), "openssl", "s_server", "-accept", address, "-tls1_2", "-state",
		"-cert", own.CertFile, "-key", own.KeyFile, "-CAfile", sys.CA.File)
	input, err := server.StdinPipe()
	require.NoError(t, err)
	output, outputWriter, err := os.Pipe()
	require.NoError(t, err)
	defer output.Close()
	server.Stdout, server.Stderr = outputWriter, outputWriter
	require.NoError(t, server.Start())
	outputWriter.Close()
	t.Cleanup(func() { _ = server.Wait() })
	require.NoError(t, output.SetDeadline(time.Now().Add(harness.WaitTimeout)))
	lines := bufio.NewScanner(output)
	awaitLine := func(text string) {
		for lines.Scan() && !strings.Contains(lines.Text(), text) {
			t.Log(lines.Text())
		}
		require.Contains(t, lines.Text(), text)
	}
	awaitLine("ACCEPT")

	tenant, policy := sys.Tenant(t), harness.Retries()
	policy.Timeout = durationpb.New(time.Minute)
	tenant.Endpoint(&pb.Endpoint{
		Url: "https://" + address, ClientCertificate: pairOf(sys.CA.Issue(t, "member.test")), Policy: policy,
	})
	id := tenant.Send(`{}`)
	awaitLine("Content-Length")
	_, _ = io.WriteString(input, "R\n")
	awaitLine("read certificate verify")
	awaitLine("write finished")
	_, _ = io.WriteString(input, "HTTP/1.1 204 No Content\r\n\r\n")
	tenant.AwaitState(id, harness.Delivered)
}

func handshakeFailuresNameTheCause(t *testing.T, sys *harness.System) {
	for cause, config := range map[string]*tls.Config{
		"cipher suites": {
			MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256},
		},
		"older versions":     {MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11},
		"client certificate": {MaxVersion: tls.VersionTLS12, ClientAuth: tls.RequireAnyClientCert},
	} {
		config.Certificates = []tls.Certificate{sys.CA.Issue(t).TLS}
		receiver := harness.NewCustomReceiver(t, func(server *httptest.Server) { server.TLS = config })
		failure := sendOnce(t, sys, &pb.Endpoint{Url: receiver.URL}).GetError()
		require.Equal(t, pb.ErrorKind_ERROR_KIND_TLS, failure.GetKind())
		require.Contains(t, failure.GetMessage(), cause)
	}
}
