package egress

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// No test of this file opens a connection.

func prefixes(list ...string) (parsed []netip.Prefix) {
	for _, s := range list {
		parsed = append(parsed, netip.MustParsePrefix(s))
	}
	return parsed
}

func at(addr string) netip.AddrPort { return netip.AddrPortFrom(netip.MustParseAddr(addr), 443) }

// equivalentAddrs returns an IPv4 address and the IPv6 addresses that translate to it.
func equivalentAddrs(addr string) []netip.AddrPort {
	b := netip.MustParseAddr(addr).As4()
	sixToFour := netip.AddrFrom16([16]byte{0x20, 0x02, b[0], b[1], b[2], b[3], 15: 1})
	return []netip.AddrPort{at(addr), at("::ffff:" + addr), at("64:ff9b::" + addr), at(sixToFour.String())}
}

func TestRanges(t *testing.T) {
	guard := NewGuard(nil, nil)
	// The first and the last address of each range.
	for addr := range strings.FieldsSeq(`0.0.0.0 0.255.255.255  10.0.0.0 10.255.255.255  100.64.0.0 100.127.255.255
		127.0.0.0 127.255.255.255  168.63.129.16  169.254.0.0 169.254.255.255  172.16.0.0 172.31.255.255
		192.0.0.0 192.0.0.255
		192.0.2.0 192.0.2.255  192.31.196.0 192.31.196.255  192.52.193.0 192.52.193.255  192.88.99.0 192.88.99.255
		192.168.0.0 192.168.255.255  192.175.48.0 192.175.48.255  198.18.0.0 198.19.255.255  198.51.100.0 198.51.100.255
		203.0.113.0 203.0.113.255  224.0.0.0 239.255.255.255  240.0.0.0 255.255.255.255`) {
		for _, to := range equivalentAddrs(addr) {
			require.ErrorContains(t, guard.checkAddr(to, false), "--allow-net", to)
		}
	}
	for addr := range strings.FieldsSeq(`:: ::1 ::127.0.0.1 ::ffff:0:127.0.0.1 64:ff9b:1::1 100::1 100:0:0:1::1
		2001:: 2001:1ff:ffff::
		2001:db8::1 2620:4f:8000::1 3fff:: 3fff:fff:: 5f00::1 fc00:: fdff::1 fe80::1 fe80::1%eth0 fec0::1 ff02::1`) {
		require.ErrorContains(t, guard.checkAddr(at(addr), false), "--allow-net", addr)
	}
	// The public addresses next to those ranges.
	for addr := range strings.FieldsSeq(`1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0
		126.255.255.255 128.0.0.0
		169.253.255.255 169.255.0.0 172.15.255.255 172.32.0.0 192.0.1.0 192.0.3.0
		192.167.255.255 192.169.0.0 198.17.255.255
		198.20.0.0 203.0.114.0 223.255.255.255`) {
		for _, to := range equivalentAddrs(addr) {
			require.NoError(t, guard.checkAddr(to, false), to)
		}
	}
	for addr := range strings.FieldsSeq("2001:200:: 2001:db9:: 2a00::1 3fff:1000::") {
		require.NoError(t, guard.checkAddr(at(addr), false), addr)
	}
}

func TestAllowedRangesAndOwnAddresses(t *testing.T) {
	guard := NewGuard(prefixes("10.1.0.0/16", "::ffff:10.2.0.0/112", "fd00::/8", "0.0.0.0/8"),
		func(to netip.AddrPort) bool { return to == at("10.1.0.9") })
	for _, addr := range []string{"10.1.2.3", "::ffff:10.1.2.3", "10.2.0.1", "fd00::1"} {
		require.NoError(t, guard.checkAddr(at(addr), true), addr)
	}
	for _, addr := range []string{"10.3.0.1", "64:ff9b::10.1.2.3", "0.0.0.0", "10.1.0.9", "::ffff:10.1.0.9"} {
		require.Error(t, guard.checkAddr(at(addr), false), addr)
	}
	require.NoError(t, guard.checkAddr(netip.MustParseAddrPort("10.1.0.9:80"), false), "another port is not Ringback's")
	require.ErrorContains(t, guard.checkAddr(at("11.0.0.0"), true), "must be HTTPS")
}

// recordingClient returns a client that resolves every name to addrs, and records addresses instead of dialling them.
func recordingClient(t *testing.T, config Config, addrs ...string) (*Client, *[]string) {
	client, dialled := newClient(t, config), new([]string)
	client.dialer.lookup = func(_ context.Context, network, _ string) (found []netip.Addr, _ error) {
		for _, text := range addrs {
			if addr := netip.MustParseAddr(text); addr.Is4() == (network == "ip4") {
				found = append(found, addr)
			}
		}
		return found, nil
	}
	var mu sync.Mutex
	client.dialer.direct = func(_ context.Context, address string) (net.Conn, error) {
		mu.Lock()
		defer mu.Unlock()
		*dialled = append(*dialled, address)
		return nil, errors.New("only recorded")
	}
	return client, dialled
}

func TestOnlyPermittedAddressesAreDialled(t *testing.T) {
	oauth2 := &pb.Auth{
		Method: &pb.Auth_Oauth2{Oauth2: &pb.OAuth2{TokenUrl: "https://token.test", ClientId: "a", ClientSecret: "b"}},
	}
	for name, c := range map[string]struct {
		endpoint          *pb.Endpoint
		resolves, dialled []string
	}{
		"private name": {
			&pb.Endpoint{Url: "https://a.test"}, []string{"10.0.0.1", "::1", "::ffff:127.0.0.1"}, nil,
		},
		"mixed name": {
			&pb.Endpoint{Url: "https://a.test"}, []string{"10.0.0.1", "11.0.0.1", "2a00::1"},
			[]string{"11.0.0.1:443", "[2a00::1]:443"},
		},
		"literal":       {&pb.Endpoint{Url: "https://[::ffff:127.0.0.1]:8443"}, []string{"11.0.0.1"}, nil},
		"numeric":       {&pb.Endpoint{Url: "https://2130706433"}, []string{"11.0.0.1"}, nil},
		"plain, public": {&pb.Endpoint{Url: "http://a.test"}, []string{"11.0.0.1"}, nil},
		"plain, allowed": {
			&pb.Endpoint{Url: "http://a.test"}, []string{"11.0.0.1", "10.1.0.1"}, []string{"10.1.0.1:80"},
		},
		"own":               {&pb.Endpoint{Url: "https://a.test:4222"}, []string{"10.1.0.1"}, nil},
		"private token URL": {&pb.Endpoint{Url: "https://11.0.0.1", Auth: oauth2}, []string{"10.0.0.1"}, nil},
	} {
		config := Config{
			AllowNets: prefixes("10.1.0.0/16"), Own: func(to netip.AddrPort) bool { return to.Port() == 4222 },
		}
		for _, proxied := range []bool{false, true} {
			client, dialled := recordingClient(t, config, c.resolves...)
			if proxied {
				client.dialer.tunnel, client.dialer.direct = client.dialer.direct, nil
			}
			response := client.Send(t.Context(), client.Target(c.endpoint, true), profile.Request{}, time.Minute)
			require.ElementsMatch(t, c.dialled, *dialled, name)
			require.Equal(t, c.dialled == nil, response.Err.GetKind() == pb.ErrorKind_ERROR_KIND_BLOCKED, "%s: %v",
				name, response.Err)
		}
	}
}

func TestProxyVariablesAreIgnored(t *testing.T) {
	for _, variable := range []string{"HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"} {
		t.Setenv(variable, "http://10.1.0.1:3128")
	}
	client, dialled := recordingClient(t, Config{AllowNets: prefixes("10.1.0.0/16")}, "11.0.0.1")
	client.Send(t.Context(), client.Target(&pb.Endpoint{Url: "https://a.test"}, true), profile.Request{}, time.Minute)
	require.Equal(t, []string{"11.0.0.1:443"}, *dialled)
}
