package broker

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// ErrConflict is for a compare-and-set that somebody else won.
var ErrConflict = errors.New("somebody else wrote first")

// The broker's error codes.
const (
	codeAccountFull     jetstream.ErrorCode = 10002
	codeServerFull      jetstream.ErrorCode = 10023
	codeStoreFailed     jetstream.ErrorCode = 10077
	codeWrongSequence   jetstream.ErrorCode = 10071
	codeWriteInProgress jetstream.ErrorCode = 10164
)

// explain puts the broker's errors in terms that callers can act on.
func explain(err error) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	if _, told := errors.AsType[*apierr.Error](err); told {
		return err
	}
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		switch api.ErrorCode {
		case codeWrongSequence, codeWriteInProgress:
			return ErrConflict
		case codeAccountFull, codeServerFull, codeStoreFailed:
			return apierr.Exhausted("storage is full: %s", api.Description)
		}
	}
	return apierr.Unavailable("the broker did not answer: %v", err)
}
