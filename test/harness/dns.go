package harness

import (
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"
)

// A DNS is a name server for use with Set("dns-server", dns.Addr). It resolves only the names passed to Resolve.
type DNS struct {
	Addr string

	mu    sync.Mutex
	names map[string]netip.Addr
}

// NewDNS starts a name server.
func NewDNS(t testing.TB) *DNS {
	t.Helper()
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	d := &DNS{Addr: conn.LocalAddr().String(), names: map[string]netip.Addr{}}
	go func() {
		for packet := make([]byte, 1500); ; {
			n, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			if response, err := d.respond(packet[:n]); err == nil {
				_, _ = conn.WriteTo(response, from)
			}
		}
	}()
	return d
}

// Resolve makes a name resolve to an IPv4 address.
func (d *DNS) Resolve(name, ip string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.names[name+"."] = netip.MustParseAddr(ip)
}

func (d *DNS) respond(packet []byte) ([]byte, error) {
	var m dnsmessage.Message
	if err := m.Unpack(packet); err != nil {
		return nil, err
	}
	m.Response, m.Authoritative, m.RecursionAvailable, m.Additionals = true, true, true, nil
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, question := range m.Questions {
		ip, known := d.names[strings.ToLower(question.Name.String())]
		if !known {
			m.RCode = dnsmessage.RCodeNameError
		} else if question.Type == dnsmessage.TypeA {
			m.Answers = append(m.Answers, dnsmessage.Resource{
				Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET},
				Body:   &dnsmessage.AResource{A: ip.As4()},
			})
		}
	}
	return m.Pack()
}
