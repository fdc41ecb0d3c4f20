package broker

import (
	"context"
	"errors"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

var (
	// ErrConflict means that a compare-and-set failed because another writer came first.
	ErrConflict = errors.New("another writer came first")
	// ErrNotFound means that a message, key or payload does not exist, or no longer exists.
	ErrNotFound = errors.New("not stored")
	// ErrReplaced means that a stream has been recreated or restored, so that a position in it is no longer valid.
	ErrReplaced = errors.New("the stream has been recreated or restored")
	// ErrUnreadable means that a stored message cannot be decrypted or decoded.
	ErrUnreadable = errors.New("a stored message cannot be decoded")
	// ErrTenantDeleted means that the data belonged to a tenant that has been deleted, together with its key.
	ErrTenantDeleted error = &apierr.Error{Kind: apierr.KindNotFound, Message: "the tenant has been deleted"}
)

// permanentError marks a failure to connect that waiting will not fix.
type permanentError struct{ error }

// JetStream's error codes.
const (
	codeAccountFull     jetstream.ErrorCode = 10002
	codeServerFull      jetstream.ErrorCode = 10023
	codeStoreFailed     jetstream.ErrorCode = 10077
	codeWrongSequence   jetstream.ErrorCode = 10071
	codeWriteInProgress jetstream.ErrorCode = 10164

	codeMaxConsumers     jetstream.ErrorCode = 10026
	codeMaxStreams       jetstream.ErrorCode = 10027
	codeInvalidConfig    jetstream.ErrorCode = 10052
	codeNotClustered     jetstream.ErrorCode = 10074
	codeMaxBytesRequired jetstream.ErrorCode = 10113
	codeNoTier           jetstream.ErrorCode = 10120
	// codeDuplicateInFlight means that a message with the same id is still being replicated.
	codeDuplicateInFlight jetstream.ErrorCode = 10158
)

// errorCode returns JetStream's code for err, or 0 if err did not come from JetStream.
func errorCode(err error) jetstream.ErrorCode {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return api.ErrorCode
	}
	return 0
}

// ClassifyError turns an error of the NATS client into one that callers can act on: ErrConflict, an "exhausted" API
// error if storage is full, or an "unavailable" API error for anything else. It returns nil for nil.
func ClassifyError(err error) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	if _, classified := errors.AsType[*apierr.Error](err); classified {
		return err
	}
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		switch api.ErrorCode {
		case codeWrongSequence, codeWriteInProgress:
			return ErrConflict
		case codeAccountFull, codeServerFull, codeStoreFailed:
			if !strings.HasSuffix(api.Description, "closed") { // A server that is stopping closes its streams.
				return apierr.Exhausted("storage is full: %s", api.Description)
			}
		case codeMaxConsumers:
			return apierr.Unavailable("the NATS account's max_consumers has been reached: raise it")
		}
	}
	return apierr.Unavailable("the broker did not answer: %v", err)
}

// IsGone reports whether err says that something stored can never be read again.
func IsGone(err error) bool {
	return errors.Is(err, ErrNotFound) || errors.Is(err, ErrTenantDeleted) || errors.Is(err, ErrUnreadable)
}
