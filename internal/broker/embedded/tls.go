package embedded

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/nats-io/nats-server/v2/conf"
	"github.com/nats-io/nats-server/v2/server"

	"github.com/ringback-dev/ringback/internal/certs"
)

// certificates keeps a running server's TLS settings up to date with the files that its configuration names. Other
// changes to the configuration need a restart.
type certificates struct {
	files   *certs.Reloading[server.Options] // The configuration file, parsed again when a certificate changes.
	applied *server.Options                  // The value of files that the server has.
	started *server.Options                  // The options that the server was started with.
}

// watchCertificates returns nil if the configuration names no certificates.
func watchCertificates(config Config) (*certificates, error) {
	if config.File == "" {
		return nil, nil
	}
	settings, err := conf.ParseFile(config.File)
	if err != nil {
		return nil, fmt.Errorf("--nats-config: %w", err)
	}
	paths := certificateFiles(settings)
	if len(paths) == 0 {
		return nil, nil
	}
	files, err := certs.Load(paths, config.Logger, config.options)
	if err != nil {
		return nil, err
	}
	return &certificates{files: files, applied: files.Current()}, nil
}

// certificateFiles returns the paths of the certificates and keys anywhere in a parsed configuration.
func certificateFiles(setting any) (paths []string) {
	switch setting := setting.(type) {
	case []any:
		for _, element := range setting {
			paths = append(paths, certificateFiles(element)...)
		}
	case map[string]any:
		for key, value := range setting {
			switch path, _ := value.(string); strings.ToLower(key) {
			case "cert_file", "key_file", "ca_file":
				paths = append(paths, path)
			default:
				paths = append(paths, certificateFiles(value)...)
			}
		}
	}
	return paths
}

// reload gives the server the certificates of its client, cluster, gateway and leaf node listeners when they change.
func (c *certificates) reload(s *server.Server, logger *slog.Logger) {
	if c == nil {
		return
	}
	fresh := c.files.Current()
	if fresh == c.applied {
		return
	}
	c.applied = fresh
	options := c.started.Clone()
	options.TLSConfig, options.Cluster.TLSConfig = fresh.TLSConfig, fresh.Cluster.TLSConfig
	options.Gateway.TLSConfig, options.LeafNode.TLSConfig = fresh.Gateway.TLSConfig, fresh.LeafNode.TLSConfig
	if err := s.ReloadOptions(options); err != nil {
		logger.Error("nats-server refused the changed certificates: restart it to use them", "error", err)
	}
}
