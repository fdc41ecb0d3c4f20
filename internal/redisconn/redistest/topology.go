package redistest

import (
	"crypto/x509"
	"encoding/pem"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// StartTLS runs a TLS-only server that requires the password. It also returns the path of the root certificate.
func StartTLS(t testing.TB, password string) (server *Server, caFile string) {
	t.Helper()
	certSource := httptest.NewTLSServer(nil) // Its certificate is valid for 127.0.0.1.
	certSource.Close()
	cert := certSource.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	require.NoError(t, err)

	dir := t.TempDir()
	write := func(name, kind string, der []byte) string {
		path := filepath.Join(dir, name)
		require.NoError(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	caFile = write("cert.pem", "CERTIFICATE", cert.Certificate[0])
	return Start(t, "port 0", "tls-port "+portPlaceholder, "tls-auth-clients no", "requirepass "+password,
		"tls-cert-file "+caFile, "tls-key-file "+write("key.pem", "PRIVATE KEY", key)), caFile
}

// A Cluster is three masters that share the slots.
type Cluster struct {
	URL   string
	Nodes []*Server
}

// StartCluster runs a Cluster and waits until every node is ready.
func StartCluster(t testing.TB) Cluster {
	t.Helper()
	const nodes, slots = 3, 16384
	var c Cluster
	var addrs []string
	for i := range nodes {
		node := Start(t, "cluster-enabled yes", "cluster-port "+sparePortPlaceholder)
		client := node.Client()
		require.NoError(t, client.ClusterAddSlotsRange(t.Context(), i*slots/nodes, (i+1)*slots/nodes-1).Err())
		bus, err := client.ConfigGet(t.Context(), "cluster-port").Result()
		require.NoError(t, err)
		host, port, _ := strings.Cut(node.Addr, ":")
		for _, earlier := range c.Nodes {
			require.NoError(t, earlier.Client().Do(t.Context(), "cluster", "meet", host, port,
				bus["cluster-port"]).Err())
		}
		c.Nodes, addrs = append(c.Nodes, node), append(addrs, node.Addr)
	}
	for _, node := range c.Nodes {
		client := node.Client()
		await(t, "the cluster to form", func() bool {
			return strings.Contains(client.ClusterInfo(t.Context()).Val(), "cluster_state:ok")
		})
	}
	c.URL = "redis+cluster://" + strings.Join(addrs, ",")
	return c
}

// A SentinelGroup is a master and its replica, monitored by a Sentinel that promotes the replica if the master stops.
type SentinelGroup struct {
	URL             string
	Master, Replica *Server
}

// StartSentinel runs a SentinelGroup and waits until a failover is possible.
func StartSentinel(t testing.TB) SentinelGroup {
	t.Helper()
	master := Start(t, "repl-diskless-sync-delay 0")
	hostAndPort := strings.Replace(master.Addr, ":", " ", 1)
	replica := Start(t, "replicaof "+hostAndPort)
	replicaClient := replica.Client()
	await(t, "the replica to follow", func() bool {
		return strings.Contains(replicaClient.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})

	sentinel := start(t, []string{"--sentinel"}, []string{
		"sentinel monitor main " + hostAndPort + " 1",
		"sentinel down-after-milliseconds main 2000",
		"sentinel failover-timeout main 5000",
	})
	sentinelClient := redis.NewSentinelClient(&redis.Options{Addr: sentinel.Addr})
	defer sentinelClient.Close()
	await(t, "Sentinel to know the replica", func() bool {
		known := sentinelClient.Replicas(t.Context(), "main").Val()
		return len(known) == 1 && known[0]["master-link-status"] == "ok"
	})
	return SentinelGroup{"redis+sentinel://" + sentinel.Addr + "/main", master, replica}
}
