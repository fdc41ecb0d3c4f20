package broker

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"
)

// minConsumers is the lowest max_consumers that Ringback starts with. EVENTS needs a consumer for each shared queue and
// one for each process that reads it, and those of a process that has crashed stay for another 30 seconds.
const minConsumers = 32

// checkAccount rejects a JetStream that is too old or an account whose limits are too low, and remembers the limit on
// consumers.
func (b *Broker) checkAccount(ctx context.Context) error {
	account, err := b.js.AccountInfo(ctx)
	if errors.Is(err, jetstream.ErrJetStreamNotEnabled) {
		if b.config.Domain != "" {
			return fmt.Errorf("no JetStream responds in the domain %q: check --nats-domain", b.config.Domain)
		}
		return errors.New("no JetStream responds: enable it, or set --nats-domain if it is behind a leaf node")
	}
	if err != nil {
		return fmt.Errorf("read the account's limits: %w", err)
	}
	if err := checkAPILevel(account.API.Level); err != nil {
		return err
	}
	b.apiLevel = account.API.Level
	tier, found := accountTier(account, b.config.Replicas)
	if !found {
		// The streams may already exist with more replicas. If they do not, creating them names the missing tier.
		return nil
	}
	b.consumerLimit = max(tier.Limits.MaxConsumers, 0)
	if b.consumerLimit > 0 && b.consumerLimit < minConsumers {
		return permanentError{fmt.Errorf("the NATS account has max_consumers %d, and Ringback needs at least %d",
			b.consumerLimit, minConsumers)}
	}
	return nil
}

// accountTier returns the limits and the usage that apply to streams with the given number of replicas. An account has
// either one set of limits for all streams, or one for each number of replicas.
func accountTier(account *jetstream.AccountInfo, replicas int) (jetstream.Tier, bool) {
	if len(account.Tiers) == 0 {
		return account.Tier, true
	}
	tier, found := account.Tiers["R"+strconv.Itoa(max(replicas, 1))]
	return tier, found
}

// accountStorage returns the account's storage limit and usage for one replica. The limit is not positive if there is
// none. JetStream counts every replica in the usage and in an account-wide limit, but not in the limit of a tier.
func accountStorage(account *jetstream.AccountInfo, replicas int) (limit, used int64) {
	tier, _ := accountTier(account, replicas)
	copies := int64(max(replicas, 1))
	limit, used = tier.Limits.MaxStore, int64(tier.Store)/copies
	if len(account.Tiers) == 0 {
		limit /= copies
	}
	return limit, used
}

// explainLimit adds the name of the responsible setting to an error from creating or updating a stream, and marks the
// error as permanent. It returns other errors unchanged.
func (b *Broker) explainLimit(err error) error {
	var advice string
	switch errorCode(err) {
	case codeMaxBytesRequired:
		advice = "turn off max_bytes_required for the NATS account, because JetStream would drop waiting retries " +
			"from a stream with a size limit; limit the account with max_file instead"
	case codeMaxStreams:
		advice = fmt.Sprintf("raise the NATS account's max_streams: Ringback needs %d streams", len(b.layout()))
	case codeMaxConsumers:
		advice = "raise the NATS account's max_consumers"
	case codeNoTier:
		advice = fmt.Sprintf("the NATS account has no limits for the tier R%d: add them, or change --nats-replicas",
			max(b.config.Replicas, 1))
	case codeNotClustered:
		advice = "set --nats-replicas to 1, or use a NATS cluster"
	case codeInvalidConfig:
		advice = "check the limits in the server's jetstream block; its duplicate_window must cover --idempotency-window"
	default:
		return err
	}
	return permanentError{fmt.Errorf("%w: %s", err, advice)}
}

// CreateEphemeralConsumer creates a consumer that needs no acknowledgements and keeps its state in memory. It has one
// replica, unless the account has limits only for the stream's own number of replicas.
func (s *Stream) CreateEphemeralConsumer(
	ctx context.Context, config jetstream.ConsumerConfig,
) (jetstream.Consumer, error) {
	config.AckPolicy, config.MemoryStorage, config.Replicas = jetstream.AckNonePolicy, true, 1
	consumer, err := s.CreateConsumer(ctx, config)
	if errorCode(err) != codeNoTier {
		return consumer, err
	}
	config.Replicas = s.CachedInfo().Config.Replicas // For an ephemeral consumer, 0 would also mean one replica.
	return s.CreateConsumer(ctx, config)
}

// LimitPull returns n, or the server's max_request_batch if that is lower. JetStream rejects larger pull requests.
func LimitPull(consumer jetstream.Consumer, n int) int {
	if limit := consumer.CachedInfo().Config.MaxRequestBatch; limit > 0 {
		return min(n, limit)
	}
	return n
}
