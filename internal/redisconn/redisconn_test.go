package redisconn

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/redisconn/redistest"
)

func TestParse(t *testing.T) {
	type options = redis.UniversalOptions
	for url, want := range map[string]target{
		"  REDIS://cache/  ": {options: options{Addrs: []string{"cache:6379"}}},
		"rediss://me:p%40ss/w@rd@[::1]:7/3": {
			options{Addrs: []string{"[::1]:7"}, Username: "me", Password: "p@ss/w@rd", DB: 3}, true,
		},
		"redis+cluster://:pw@a:1,b": {
			options: options{Addrs: []string{"a:1", "b:6379"}, Password: "pw", IsClusterMode: true},
		},
		"rediss+sentinel://a,b:2/main/4?sentinel_password=pw": {
			options{Addrs: []string{"a:26379", "b:2"}, MasterName: "main", DB: 4, SentinelPassword: "pw"}, true,
		},
	} {
		got, err := parse(url)
		require.NoError(t, err, url)
		require.Equal(t, want, got, url)
	}
}

func TestErrorsHideThePassword(t *testing.T) {
	for url, want := range map[string]string{
		"http://:hunter2@a":            "must start with",
		":hunter2@a:6379":              "must start with",
		"redis://:hunter2%@a":          "%25",
		"redis://me:hunter2":           "host:port",
		"redis://:hunter2@":            "host:port",
		"redis://:hunter2@a,b":         "several servers",
		"redis://a/hunter2":            "database",
		"redis+cluster://:hunter2@a/1": "database",
		"redis+sentinel://:hunter2@a":  "master's name",
		"redis://a?password=hunter2":   "no parameters",
	} {
		_, err := Open(url, TLS{})
		require.ErrorContains(t, err, want, url)
		require.NotContains(t, err.Error(), "hunter2")
	}
}

func TestTLSAndPassword(t *testing.T) {
	server, caFile := redistest.StartTLS(t, "hunter2")
	ping := func(password, caFile string) error {
		client, err := Open("rediss://:"+password+"@"+server.Addr, TLS{CAFile: caFile})
		require.NoError(t, err)
		defer client.Close()
		return client.Ping(t.Context()).Err()
	}
	require.NoError(t, ping("hunter2", caFile))
	require.ErrorContains(t, ping("hunter3", caFile), "WRONGPASS")
	require.ErrorContains(t, ping("hunter2", ""), "certificate")
}

func TestInvalidTLSFilesAreNamed(t *testing.T) {
	for want, files := range map[string]TLS{
		"together":           {CertFile: "cert.pem"},
		"--redis-cert-file:": {CertFile: "missing.pem", KeyFile: "missing.pem"},
		"--redis-ca-file:":   {CAFile: "missing.pem"},
	} {
		_, err := Open("rediss://127.0.0.1", files)
		require.ErrorContains(t, err, want)
		_, err = Open("redis://127.0.0.1", files)
		require.ErrorContains(t, err, "starts with rediss")
	}
}

func FuzzParse(f *testing.F) {
	f.Add("rediss+sentinel://u:p@a,[::1]:2/main/4?sentinel_password=pw")
	f.Fuzz(func(t *testing.T, url string) {
		to, err := parse(url)
		if err != nil {
			require.True(t, strings.HasPrefix(err.Error(), "--redis-url: "))
			return
		}
		require.NotEmpty(t, to.options.Addrs)
	})
}
