package redisconn

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

type target struct {
	options redis.UniversalOptions
	secure  bool
}

func invalidURL(why string) (target, error) { return target{}, errors.New("--redis-url: " + why) }

// parse parses a Redis URL. It does not pass the whole URL to net/url, which rejects a list of hosts and would quote
// the password in its errors.
func parse(text string) (target, error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), "://")
	transport, mode, _ := strings.Cut(strings.ToLower(scheme), "+")
	if transport != "redis" && transport != "rediss" || mode != "" && mode != "sentinel" && mode != "cluster" {
		return invalidURL("must start with redis://, redis+sentinel:// or redis+cluster://, " +
			"or the same with rediss for TLS")
	}
	to := target{secure: transport == "rediss"}
	o := &to.options

	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		user, password, _ := strings.Cut(rest[:at], ":")
		var badUser, badPassword error
		o.Username, badUser = url.PathUnescape(user)
		o.Password, badPassword = url.PathUnescape(password)
		if badUser != nil || badPassword != nil {
			return invalidURL("write a % in the user or password as %25")
		}
		rest = rest[at+1:]
	}
	rest, query, _ := strings.Cut(rest, "?")
	hosts, db, _ := strings.Cut(strings.TrimSuffix(rest, "/"), "/")
	params, err := url.ParseQuery(query)

	port := "6379"
	switch mode {
	case "sentinel":
		port = "26379"
		o.MasterName, db, _ = strings.Cut(db, "/")
		if o.MasterName == "" {
			return invalidURL("needs the master's name after the hosts, as in redis+sentinel://host:26379/main")
		}
		o.SentinelUsername, o.SentinelPassword = params.Get("sentinel_username"), params.Get("sentinel_password")
		params.Del("sentinel_username")
		params.Del("sentinel_password")
	case "cluster":
		o.IsClusterMode = true
	}
	if err != nil || len(params) > 0 {
		return invalidURL("takes no parameters but Sentinel's sentinel_username and sentinel_password")
	}
	o.DB, err = strconv.Atoi(cmp.Or(db, "0"))
	if err != nil || o.DB < 0 || o.DB > 0 && o.IsClusterMode {
		return invalidURL("the database must be a number, and 0 in a cluster")
	}

	for host := range strings.SplitSeq(hosts, ",") {
		parsed, err := url.Parse("//" + strings.TrimSpace(host))
		if err != nil || parsed.Hostname() == "" {
			return invalidURL("each server must be host or host:port")
		}
		o.Addrs = append(o.Addrs, net.JoinHostPort(parsed.Hostname(), cmp.Or(parsed.Port(), port)))
	}
	if mode == "" && len(o.Addrs) > 1 {
		return invalidURL("several servers need redis+sentinel:// or redis+cluster://")
	}
	return to, nil
}
