package ops

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"

	"github.com/redis/go-redis/v9"
)

// NewLogger returns a logger that writes records at the given level or above, in the format "text" or "json". It also
// redirects the Redis client's own log output to that logger.
func NewLogger(w io.Writer, format, level string) (*slog.Logger, error) {
	var minLevel slog.Level
	if minLevel.UnmarshalText([]byte(level)) != nil {
		return nil, errors.New("--log-level must be debug, info, warn or error")
	}
	var handler slog.Handler
	switch options := (&slog.HandlerOptions{Level: minLevel}); strings.ToLower(format) {
	case "text":
		handler = slog.NewTextHandler(w, options)
	case "json":
		handler = slog.NewJSONHandler(w, options)
	default:
		return nil, errors.New("--log-format must be text or json")
	}
	logger := slog.New(handler)
	redis.SetLogger(redisLog{logger})
	return logger, nil
}

// redisLog logs the Redis client's messages at debug level, because callers already report the errors they get.
type redisLog struct{ logger *slog.Logger }

func (l redisLog) Printf(ctx context.Context, format string, args ...any) {
	l.logger.DebugContext(ctx, fmt.Sprintf(format, args...))
}
