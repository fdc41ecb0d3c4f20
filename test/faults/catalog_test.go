package faults

import (
	"slices"
	"strings"

	"github.com/ringback-dev/ringback/test/harness"
)

// A fault breaks one part of the system for a while, and then restores it.
type fault struct {
	name   string
	effect effect
	run    func(*cluster)
}

// An effect is what a fault may do to the requests that are in progress. The checker allows nothing else.
type effect int

const (
	harmless effect = iota
	// stallsDispatcher may repeat the requests of one dispatcher.
	stallsDispatcher
	// killsDispatcher may also leave them out of the history.
	killsDispatcher
	// losesAcks may repeat the requests of any dispatcher.
	losesAcks
	// killsAll may repeat any request, and leave it out of the history.
	killsAll
)

// clusterFaults returns the faults of separate services.
func clusterFaults() []fault {
	faultList := []fault{
		{"dispatchers go 1, 3, 1", harmless, (*cluster).scaleDispatchers},
		{"clocks differ by minutes", harmless, (*cluster).skewClocks},
		{"Redis restarts empty", harmless, (*cluster).emptyRedis},
		{"Redis restarts from an old snapshot", harmless, (*cluster).rewindRedis},
		{"storage is full", harmless, (*cluster).fillStorage},
		{"no room for the records of attempts", harmless, (*cluster).fillAttempts},
		{"stored messages cannot be decoded", harmless, (*cluster).storeGarbage},
		{"stored retries and lanes are lost", harmless, (*cluster).loseQueues},
		{"rolling restart of NATS", losesAcks, (*cluster).rollBrokers},
		{"SIGSTOP the stream leader", losesAcks, (*cluster).freezeLeader},
		{"kill -9 the stream leader", losesAcks, func(c *cluster) { c.killBrokers(1) }},
		{"kill -9 a quorum of brokers", losesAcks, func(c *cluster) { c.killBrokers(2) }},
		{"kill -9 all brokers", losesAcks, func(c *cluster) { c.killBrokers(3) }},
		{"partition: the leader is isolated", losesAcks,
			partition(direction{0, 1}, direction{1, 0}, direction{0, 2}, direction{2, 0})},
		{"partition: the leader cannot send", losesAcks, partition(direction{0, 1}, direction{0, 2})},
		{"partition: the leader cannot receive", losesAcks, partition(direction{1, 0}, direction{2, 0})},
		{"partition: the leader and one follower", losesAcks, partition(direction{0, 1}, direction{1, 0})},
		{"a broker returns with an empty disk", losesAcks, (*cluster).emptyDisk},
		{"a broker returns with a corrupted disk", losesAcks, (*cluster).corruptDisk},
		{"slow disks", losesAcks, (*cluster).slowDisks},
		{"power cut of all three brokers", losesAcks, (*cluster).cutPower},
	}
	for _, service := range harness.Services() {
		stalls, kills := harmless, harmless
		if service == harness.Dispatcher {
			stalls, kills = stallsDispatcher, killsDispatcher
		}
		name := string(service)
		faultList = append(faultList,
			fault{"kill -9 " + name, kills, func(c *cluster) { c.kill(service) }},
			fault{"SIGSTOP " + name, stalls, func(c *cluster) { c.freeze(service) }},
			fault{"rolling restart of " + name, harmless, func(c *cluster) { c.rollingRestart(service) }})
		if slices.Contains(storeUsers(), service) {
			faultList = append(faultList,
				fault{name + " cut off from NATS", stalls, func(c *cluster) { c.cut(service, c.natsLinks) }},
				fault{name + " cut off from Redis", harmless, func(c *cluster) { c.cut(service, c.redisLinks) }})
		}
	}
	return faultList
}

// upFaults returns the faults of `ringback up`.
func upFaults() []fault {
	return []fault{
		{"restart of up", harmless, func(c *cluster) { c.Restart(c.t) }},
		{"kill -9 up", killsAll, func(c *cluster) { c.kill(harness.Dispatcher) }},
		{"slow disk of up", losesAcks, (*cluster).slowDisks},
		{"power cut of up", killsAll, (*cluster).cutPower},
	}
}

// oneOfEachKind returns a short list of faults that need neither root nor a second build. Most target the dispatchers,
// where data loss is most likely.
func oneOfEachKind() []fault {
	return named(clusterFaults(), "dispatcher", "Redis restarts", "stor", "kill -9 the", "of brokers", "all brokers",
		"kill -9 ingest", "kill -9 audit", "is isolated", "empty disk")
}

func named(faultList []fault, texts ...string) []fault {
	return slices.DeleteFunc(faultList, func(f fault) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(f.name, text) })
	})
}
