package config

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAddresses(t *testing.T) {
	const rejected = ""
	for text, want := range map[string]struct{ listen, dial string }{
		"host:7410":             {"host:7410", "host:7410"},
		":7410":                 {":7410", ":7410"},
		"7410":                  {"127.0.0.1:7410", "127.0.0.1:7410"},
		" HTTP://[::1]:7410/ ":  {"[::1]:7410", "[::1]:7410"},
		"grpc://a:1, 2":         {rejected, "a:1,127.0.0.1:2"},
		"host":                  {rejected, "host"},
		"dns:///ingest:7410":    {rejected, "dns:///ingest:7410"},
		"unix:/run/ringback":    {rejected, "unix:/run/ringback"},
		"https://host:7410":     {},
		"http://host":           {},
		"http://host:7411/v1":   {},
		"http://u:hunter2@h:80": {},
		"74100":                 {},
	} {
		listen, listenErr := ListenAddr(text)
		dial, dialErr := DialTarget(text)
		require.Equal(t, want.listen, listen, text)
		require.Equal(t, want.dial, dial, text)
		for result, err := range map[*string]error{&listen: listenErr, &dial: dialErr} {
			if *result == rejected {
				require.ErrorContains(t, err, "host:port", text)
				require.NotContains(t, err.Error(), "hunter2")
			}
		}
	}
}

func FuzzAddress(f *testing.F) {
	for _, seed := range []string{"7410", "http://[::1]:7410/", "a:1, grpc://b:2", "dns:///a:1", "https://u:p@h"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = DialTarget(text)
		if addr, err := ListenAddr(text); err == nil {
			again, err := ListenAddr(addr)
			require.NoError(t, err)
			require.Equal(t, addr, again)
		}
	})
}
