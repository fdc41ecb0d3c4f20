// Package redisconn creates the Redis client that package app gives to the services. It accepts these forms of URL:
//
//	redis[s]://[user:password@]host[:port][/DB]
//	redis[s]+sentinel://[user:password@]host[:port],host[:port]/MASTER[/DB][?sentinel_username=…&sentinel_password=…]
//	redis[s]+cluster://[user:password@]host[:port],host[:port]
//
// Errors never include any part of the URL, because a password with an unescaped character could be parsed as any part.
package redisconn

import (
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const dialTimeout = time.Second

// Open returns a client that connects on first use. Its commands fail within seconds while Redis is unavailable.
func Open(url string, files TLS) (redis.UniversalClient, error) {
	to, err := parse(url)
	if err != nil {
		return nil, err
	}
	options := to.options
	if to.secure {
		options.Dialer, err = files.dialer()
		if err != nil {
			return nil, err
		}
	} else if files.CAFile+files.CertFile+files.KeyFile != "" {
		return nil, errors.New(
			"--redis-ca-file, --redis-cert-file and --redis-key-file need a URL that starts with rediss")
	}
	options.DialTimeout, options.DialerRetries = dialTimeout, 1
	options.ReadTimeout, options.WriteTimeout, options.PoolTimeout = 2*time.Second, 2*time.Second, 2*time.Second
	options.MaxRetries, options.ContextTimeoutEnabled = 1, true
	options.DisableIdentity = true
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}

	logging.Disable() // Callers log the errors that they get.
	return redis.NewUniversalClient(&options), nil
}

// Addrs returns the host:port of each server in url.
func Addrs(url string) ([]string, error) {
	to, err := parse(url)
	return to.options.Addrs, err
}
