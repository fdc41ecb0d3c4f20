package registry

import (
	"context"
	"encoding/binary"
	"maps"
	"time"
)

// clockSkewMargin is how long a revocation is kept after its session expires, in case a replica's clock is behind.
const clockSkewMargin = time.Hour

// revokedSessions holds the console sessions that were ended before they expired. It maps the id of each to the time at
// which its revocation can be forgotten.
type revokedSessions map[string]time.Time

func (r *Registry) applyRevokedSession(sessionID string, value []byte) {
	now := time.Now()
	maps.DeleteFunc(r.revokedSessions, func(_ string, until time.Time) bool { return until.Before(now) })
	until, _ := binary.Varint(value)
	r.revokedSessions[sessionID] = time.Unix(until, 0)
}

// RevokeSession records that a console session has ended. sessionID must be valid as a token of a NATS subject.
func (r *Registry) RevokeSession(ctx context.Context, sessionID string, expires time.Time) error {
	until := expires.Add(clockSkewMargin)
	key, value := rowKey(revokedSessionRow, sessionID), binary.AppendVarint(nil, until.Unix())
	return r.awaitWrite(ctx)(r.table.PutWithTTL(ctx, key, value, time.Until(until)))
}

// IsSessionRevoked reports whether RevokeSession has been called for a session that has not yet expired.
func (r *Registry) IsSessionRevoked(sessionID string) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, found := r.revokedSessions[sessionID]
	return found
}
