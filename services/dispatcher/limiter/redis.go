package limiter

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/id"
)

// All scripts take the same keys: a sorted set of the endpoint's leases, a sorted set of the host's leases, and a hash
// with the endpoint's reduced concurrency limit ("share") and the start of its latest request ("turn"). A lease's score
// is its expiry time. Times are microseconds on Redis's clock, so the dispatchers' clocks need not agree.
//
// acquireLua returns -1 if the endpoint is full, -2 if the host is full, or the microseconds to wait for the rate
// limit. If it grants the lease, it returns 0, or -3 if the lease may be reused: see Redis.
const (
	clockLua = `
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
`
	acquireLua = clockLua + `
local lease, limit, cap = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local interval, slack, ttl = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local function full(key, limit)
  if redis.call('ZCARD', key) < limit or redis.call('ZSCORE', key, lease) then return false end
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
  return redis.call('ZCARD', key) >= limit
end
local state = redis.call('HMGET', KEYS[3], 'share', 'turn')
if full(KEYS[1], math.min(tonumber(state[1]) or limit, limit)) then return -1 end
local turn = (tonumber(state[2]) or 0) + interval
if turn > now then return turn - now end
if full(KEYS[2], cap) then return -2 end
if interval > 0 then
  redis.call('HSET', KEYS[3], 'turn', string.format('%.0f', now - turn > slack and now or turn))
  redis.call('PEXPIRE', KEYS[3], ARGV[7])
end
for i = 1, 2 do
  redis.call('ZADD', KEYS[i], now + ttl, lease)
  redis.call('PEXPIRE', KEYS[i], math.ceil(ttl / 1000))
end
if interval > 0 or state[1] then return 0 end
if redis.call('ZCARD', KEYS[1]) > limit / 2 or redis.call('ZCARD', KEYS[2]) > cap / 2 then return 0 end
return -3
`
	releaseLua = `
local limit, feedback = tonumber(ARGV[2]), ARGV[3]
redis.call('ZREM', KEYS[1], ARGV[1])
redis.call('ZREM', KEYS[2], ARGV[1])
local share = math.min(tonumber(redis.call('HGET', KEYS[3], 'share')) or limit, limit)
if feedback == '2' then share = math.max(math.floor(share / 2), 1) elseif feedback == '1' then share = share + 1 end
if share >= limit then return redis.call('HDEL', KEYS[3], 'share') end
redis.call('HSET', KEYS[3], 'share', share)
return redis.call('PEXPIRE', KEYS[3], ARGV[4])
`
	renewLua = clockLua + `
local ttl = tonumber(ARGV[2])
for i = 1, 2 do
  redis.call('ZADD', KEYS[i], 'XX', now + ttl, ARGV[1])
  redis.call('PEXPIRE', KEYS[i], math.ceil(ttl / 1000))
end
return 0
`
	deniedByHost    = -2
	grantedForReuse = -3
)

// Redis is the LeaseStore that dispatchers share. A lease expires unless it is renewed, so the leases of a dispatcher
// that has crashed become free by themselves.
//
// Two calls to Redis for each request would cost about as much as the request. A lease is therefore used for several
// requests, one after another, if it was granted while its endpoint and its host were far from their limits.
type Redis struct {
	client                  redis.UniversalClient
	ttl, reuseFor           time.Duration
	acquire, release, renew *redis.Script

	mu   sync.Mutex
	held map[id.UID]Request

	spare *spareLeases
}

// NewRedis returns a store whose leases expire after ttl. The caller must call Renew several times per ttl.
func NewRedis(client redis.UniversalClient, ttl time.Duration) *Redis {
	r := &Redis{
		client: client, ttl: ttl, reuseFor: maxReuse, held: map[id.UID]Request{},
		acquire: redis.NewScript(acquireLua), release: redis.NewScript(releaseLua), renew: redis.NewScript(renewLua),
	}
	r.spare = newSpareLeases(func(request Request, lease Lease) {
		_ = r.end(context.Background(), request, lease, Neutral) // A lease that cannot be released expires.
	})
	return r
}

// keys returns the scripts' keys. The tenant is their hash tag, so that Redis Cluster keeps them on one node.
func keys(request Request) []string {
	prefix, endpoint := "ringback:limit:{"+request.Tenant.String()+"}:", request.Endpoint.String()
	return []string{prefix + "endpoint:" + endpoint, prefix + "host:" + request.Host, prefix + "state:" + endpoint}
}

// Acquire implements LeaseStore.
func (r *Redis) Acquire(ctx context.Context, request Request) (Lease, error) {
	if lease, found := r.spare.take(request); found {
		return lease, nil
	}
	lease, err := r.acquireNew(ctx, request)
	if !lease.HostFull {
		return lease, err
	}
	freed := r.spare.removeHost(request.hostKey())
	if freed == 0 {
		return lease, nil
	}
	return r.acquireNew(ctx, request)
}

func (r *Redis) acquireNew(ctx context.Context, request Request) (Lease, error) {
	lease := Lease{ID: id.NewUID()}
	result, err := r.acquire.Run(ctx, r.client, keys(request), lease.ID.String(), request.MaxInFlight, request.HostCap,
		request.interval().Microseconds(), rateSlack.Microseconds(), r.ttl.Microseconds(), stateTTL.Milliseconds(),
	).Int64()
	if err != nil {
		return Lease{}, fmt.Errorf("acquire a lease: %w", err)
	}
	if result == grantedForReuse {
		r.spare.add(request, lease, r.reuseFor)
	} else if result != 0 {
		return Lease{HostFull: result == deniedByHost, Wait: time.Duration(max(result, 0)) * time.Microsecond}, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held[lease.ID] = request
	return lease, nil
}

// Release implements LeaseStore.
func (r *Redis) Release(ctx context.Context, request Request, lease Lease, feedback Feedback) error {
	if feedback == Overload {
		// The endpoint's other leases would get around its reduced limit.
		r.spare.remove(request.hostKey(), func(spare *spareLease) bool { return spare.request.Endpoint == request.Endpoint })
	}
	kept := r.spare.keep(request, lease)
	if kept {
		return nil
	}
	return r.end(ctx, request, lease, feedback)
}

// end releases a lease in Redis.
func (r *Redis) end(ctx context.Context, request Request, lease Lease, feedback Feedback) error {
	r.stopRenewing(lease)
	return r.release.Run(ctx, r.client, keys(request),
		lease.ID.String(), request.MaxInFlight, int(feedback), stateTTL.Milliseconds()).Err()
}

// stopRenewing lets a lease expire.
func (r *Redis) stopRenewing(lease Lease) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.held, lease.ID)
}

// Renew extends every lease that this process holds. It fails if Redis is unavailable, even if there are no leases.
func (r *Redis) Renew(ctx context.Context) error {
	r.mu.Lock()
	held := maps.Clone(r.held)
	r.mu.Unlock()
	if err := r.renew.Load(ctx, r.client).Err(); err != nil {
		return fmt.Errorf("load the renewal script: %w", err)
	}
	pipe := r.client.Pipeline()
	for lease, request := range held {
		r.renew.EvalSha(ctx, pipe, keys(request)[:2], lease.String(), r.ttl.Microseconds())
	}
	_, err := pipe.Exec(ctx)
	return err
}
