package broker

import (
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// newJetStream returns a client for the JetStream of a domain, or for the connected server's own if domain is empty.
func newJetStream(conn *nats.Conn, domain string) (jetstream.JetStream, error) {
	options := []jetstream.JetStreamOpt{
		jetstream.WithDefaultTimeout(RequestTimeout),
		jetstream.WithPublishAsyncTimeout(RequestTimeout), jetstream.WithPublishAsyncMaxPending(1 << 16),
	}
	if domain == "" {
		return jetstream.New(conn, options...)
	}
	return jetstream.NewWithDomain(conn, domain, options...)
}

func (c Config) validateDomain() error {
	switch {
	case c.Domain != "" && c.Embedded != nil:
		return errors.New("--nats-domain needs --nats-url")
	case strings.ContainsAny(c.Domain, ".*> \t\r\n"):
		return fmt.Errorf("--nats-domain %q must be a name without dots, spaces or wildcards, such as hub", c.Domain)
	}
	return nil
}

// apiSubject returns the subject of a JetStream API operation, such as "STREAM.INFO.NAME".
func (b *Broker) apiSubject(operation string) string {
	if b.config.Domain == "" {
		return jetstream.DefaultAPIPrefix + operation
	}
	return "$JS." + b.config.Domain + ".API." + operation
}

// publishSubject returns the subject to publish on so that a message is stored under subject. Leaf node connections
// between domains do not carry key-value subjects, so those go through the domain's API prefix, which the server
// removes.
func (b *Broker) publishSubject(subject string) string {
	if b.config.Domain != "" && strings.HasPrefix(subject, "$KV.") {
		return b.apiSubject(subject)
	}
	return subject
}
