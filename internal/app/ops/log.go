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

// NewLogger writes "text" or "json" from a level on. It also takes what the Redis client would print by itself.
func NewLogger(w io.Writer, format, level string) (*slog.Logger, error) {
	var least slog.Level
	if least.UnmarshalText([]byte(level)) != nil {
		return nil, errors.New("--log-level must be debug, info, warn or error")
	}
	var handler slog.Handler
	switch options := (&slog.HandlerOptions{Level: least}); strings.ToLower(format) {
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

// redisLog keeps the client's remarks for the debug level. Whoever meets a failure reports it.
type redisLog struct{ logger *slog.Logger }

func (l redisLog) Printf(ctx context.Context, format string, args ...any) {
	l.logger.DebugContext(ctx, fmt.Sprintf(format, args...))
}
