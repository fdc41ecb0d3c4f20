package egress

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// TestDialRace runs on a fake clock, with no network. A lookup of "hang" never ends. An address that ends in 1 accepts,
// one that ends in 2 refuses, and the others never respond.
func TestDialRace(t *testing.T) {
	for name, c := range map[string]struct {
		ip6, ip4, dialled, err string
		took                   time.Duration
	}{
		"IPv6 first":       {"2a00::1", "11.0.0.1", "2a00::1", "", 0},
		"no AAAA response": {"hang", "11.0.0.1", "11.0.0.1", "", resolutionDelay},
		"no A response":    {"2a00::1", "hang", "2a00::1", "", 0},
		"broken IPv6":      {"2a00::3 2a00::4", "11.0.0.1", "2a00::3 11.0.0.1", "", dialDelay},
		"a dead address":   {"", "11.0.0.3 11.0.0.1", "11.0.0.3 11.0.0.1", "", dialDelay},
		"a closed port":    {"", "11.0.0.2 11.0.0.1", "11.0.0.2 11.0.0.1", "", 0},
		"the guard":        {"::1", "11.0.0.3 10.0.0.1 11.0.0.1", "11.0.0.3 11.0.0.1", "", dialDelay},
		"many dead addresses": {
			"", "11.0.0.3 11.0.0.4 11.0.0.5 11.0.0.6 11.0.0.7 11.0.0.1",
			"11.0.0.3 11.0.0.4 11.0.0.5 11.0.0.6 11.0.0.7 11.0.0.1", "", 5 * dialDelay,
		},
		"refused, and no AAAA response": {"hang", "11.0.0.2", "11.0.0.2", "refused", resolutionDelay + lateLookupTimeout},
		"only dead":                     {"", "11.0.0.3", "11.0.0.3", "deadline", time.Minute},
		"only blocked":                  {"::1", "", "", "not a public address", 0},
		"no response":                   {"hang", "hang", "", "could not be looked up", time.Minute},
		"no address":                    {"", "", "", "has no address", 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			var dialled []string
			d := &dialer{guard: NewGuard(nil, nil), lookup: fakeLookup(map[string]string{"ip6": c.ip6, "ip4": c.ip4})}
			d.direct = func(ctx context.Context, address string) (net.Conn, error) {
				host, _, _ := net.SplitHostPort(address)
				mu.Lock()
				dialled = append(dialled, host)
				mu.Unlock()
				switch host[len(host)-1] {
				case '1':
					socket, _ := net.Pipe()
					return socket, nil
				case '2':
					return nil, syscall.ECONNREFUSED
				}
				<-ctx.Done()
				return nil, ctx.Err()
			}
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			start := time.Now()
			_, err := d.dial(ctx, route{host: "a.test", port: 443})
			synctest.Wait()
			if c.err == "" {
				require.NoError(t, err, name)
			} else {
				require.ErrorContains(t, err, c.err, name)
			}
			require.Equal(t, c.dialled, strings.Join(dialled, " "), name)
			require.Equal(t, c.took, time.Since(start), name)
		})
	}
}

func fakeLookup(records map[string]string) func(context.Context, string, string) ([]netip.Addr, error) {
	return func(ctx context.Context, network, _ string) (addrs []netip.Addr, _ error) {
		if records[network] == "hang" {
			<-ctx.Done()
			return nil, &net.DNSError{IsTimeout: true}
		}
		for text := range strings.FieldsSeq(records[network]) {
			addrs = append(addrs, netip.MustParseAddr(text))
		}
		return addrs, nil
	}
}
