package limiter

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ringback-dev/ringback/internal/id"
)

// The scripts share their keys: the endpoint's leases, the host's leases, and the endpoint's share and turn. Leases
// are scored by when they lapse. Times are microseconds on Redis's clock, so the dispatchers' need not agree.
const (
	clockLua = `
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
`
	takeLua = clockLua + `
local lease, most, cap = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local interval, slack, life = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local function full(key, limit)
  if redis.call('ZCARD', key) < limit or redis.call('ZSCORE', key, lease) then return false end
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
  return redis.call('ZCARD', key) >= limit
end
local state = redis.call('HMGET', KEYS[3], 'share', 'turn')
if full(KEYS[1], math.min(tonumber(state[1]) or most, most)) then return -1 end
local turn = (tonumber(state[2]) or 0) + interval
if turn > now then return turn - now end
if full(KEYS[2], cap) then return -2 end
if interval > 0 then
  redis.call('HSET', KEYS[3], 'turn', string.format('%.0f', now - turn > slack and now or turn))
  redis.call('PEXPIRE', KEYS[3], ARGV[7])
end
for i = 1, 2 do
  redis.call('ZADD', KEYS[i], now + life, lease)
  redis.call('PEXPIRE', KEYS[i], math.ceil(life / 1000))
end
return 0
`
	giveLua = `
local most, signal = tonumber(ARGV[2]), ARGV[3]
redis.call('ZREM', KEYS[1], ARGV[1])
redis.call('ZREM', KEYS[2], ARGV[1])
local share = math.min(tonumber(redis.call('HGET', KEYS[3], 'share')) or most, most)
if signal == '2' then share = math.max(math.floor(share / 2), 1) elseif signal == '1' then share = share + 1 end
if share >= most then return redis.call('HDEL', KEYS[3], 'share') end
redis.call('HSET', KEYS[3], 'share', share)
return redis.call('PEXPIRE', KEYS[3], ARGV[4])
`
	renewLua = clockLua + `
local life = tonumber(ARGV[2])
for i = 1, 2 do
  redis.call('ZADD', KEYS[i], 'XX', now + life, ARGV[1])
  redis.call('PEXPIRE', KEYS[i], math.ceil(life / 1000))
end
return 0
`
	refusedByHost = -2
)

// Redis is the ledger that dispatchers share. A lease lapses unless it is renewed, so those of a dispatcher that died
// come free by themselves.
type Redis struct {
	client            redis.UniversalClient
	life              time.Duration
	take, give, renew *redis.Script

	mu   sync.Mutex
	held map[id.UID]Claim
}

// NewRedis makes leases that last for life. Renew must be called several times within it.
func NewRedis(client redis.UniversalClient, life time.Duration) *Redis {
	return &Redis{
		client: client, life: life, held: map[id.UID]Claim{},
		take: redis.NewScript(takeLua), give: redis.NewScript(giveLua), renew: redis.NewScript(renewLua),
	}
}

// keys share the tenant as their hash tag, so that a cluster keeps them on one node.
func keys(claim Claim) []string {
	prefix, endpoint := "ringback:limit:{"+claim.Tenant.String()+"}:", claim.Endpoint.String()
	return []string{prefix + "endpoint:" + endpoint, prefix + "host:" + claim.Host, prefix + "state:" + endpoint}
}

// Take implements Ledger.
func (r *Redis) Take(ctx context.Context, claim Claim) (Lease, error) {
	lease := id.NewUID()
	answer, err := r.take.Run(ctx, r.client, keys(claim), lease.String(), claim.MaxInFlight, claim.HostCap,
		claim.interval().Microseconds(), rateSlack.Microseconds(), r.life.Microseconds(), memory.Milliseconds()).Int64()
	if err != nil || answer != 0 {
		return Lease{OnHost: answer == refusedByHost, Wait: time.Duration(max(answer, 0)) * time.Microsecond}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held[lease] = claim
	return Lease{ID: lease}, nil
}

// Give implements Ledger.
func (r *Redis) Give(ctx context.Context, claim Claim, lease Lease, signal Signal) error {
	r.forget(lease)
	return r.give.Run(ctx, r.client, keys(claim), lease.ID.String(), claim.MaxInFlight, int(signal), memory.Milliseconds()).Err()
}

// forget lets a lease lapse.
func (r *Redis) forget(lease Lease) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.held, lease.ID)
}

// Renew prolongs every lease that this process holds. It fails if Redis is away, even with none.
func (r *Redis) Renew(ctx context.Context) error {
	r.mu.Lock()
	held := maps.Clone(r.held)
	r.mu.Unlock()
	if err := r.renew.Load(ctx, r.client).Err(); err != nil {
		return err
	}
	pipe := r.client.Pipeline()
	for lease, claim := range held {
		r.renew.EvalSha(ctx, pipe, keys(claim)[:2], lease.String(), r.life.Microseconds())
	}
	_, err := pipe.Exec(ctx)
	return err
}
