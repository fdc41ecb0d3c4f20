package broker

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	heartbeatInterval = time.Second
	// maxMissedHeartbeats is how many of its own heartbeats this process must receive, without one from a peer, before
	// it drops that peer. Counting heartbeats instead of time keeps the list intact while it is this process that is
	// cut off from NATS.
	maxMissedHeartbeats = 5
)

// Peers tracks the running Ringback processes, including this one, from their heartbeats.
type Peers struct {
	mu            sync.Mutex
	ownHeartbeats int
	lastOwn       time.Time
	known         map[uint64]peer
	// lastOldFormat is the value of ownHeartbeats when a process that knows only an older format was last heard from.
	lastOldFormat int
	stalled       string // What this process reports in its heartbeats. See SetStalled.
}

type peer struct {
	*storedpb.Presence
	lastSeen int // The value of ownHeartbeats when its last heartbeat arrived.
}

// Announce sends heartbeats for this process until the broker is closed, and tracks those of the other processes.
func (b *Broker) Announce(dispatcher bool, listeners []string) (*Peers, error) {
	instance := uint64(id.NewUID())
	peers := &Peers{}
	self := func() *storedpb.Presence {
		peers.mu.Lock()
		defer peers.mu.Unlock()
		return &storedpb.Presence{
			Instance: instance, Dispatcher: dispatcher, Listeners: listeners, Format: format, Stalled: peers.stalled,
		}
	}
	peers.known = map[uint64]peer{instance: {Presence: self()}}
	send := func(p *storedpb.Presence) {
		if data, err := proto.Marshal(p); err == nil {
			_ = b.Conn.Publish(presenceSubject, data) // The next heartbeat makes up for a lost one.
		}
	}
	_, err := b.Conn.Subscribe(presenceSubject, func(msg *nats.Msg) {
		heartbeat := &storedpb.Presence{}
		if proto.Unmarshal(msg.Data, heartbeat) != nil {
			return
		}
		isNew := peers.record(heartbeat, heartbeat.GetInstance() == instance)
		if isNew {
			send(self()) // The new process learns of this one without waiting for the next heartbeat.
		}
	})
	if err != nil {
		return nil, fmt.Errorf("subscribe to heartbeats: %w", err)
	}
	b.Go(func(ctx context.Context) {
		for ctx.Err() == nil {
			send(self())
			Sleep(ctx, heartbeatInterval)
		}
		send(&storedpb.Presence{Instance: instance, Leaving: true})
	})
	b.Go(func(ctx context.Context) { b.finishUpgrade(ctx, peers) })
	return peers, nil
}

// record applies a heartbeat, and reports whether it came from a process that was not known before.
func (p *Peers) record(heartbeat *storedpb.Presence, own bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if heartbeat.GetLeaving() {
		delete(p.known, heartbeat.GetInstance())
		return false
	}
	if heartbeat.GetFormat() < format {
		p.lastOldFormat = p.ownHeartbeats
	}
	_, known := p.known[heartbeat.GetInstance()]
	if own && time.Since(p.lastOwn) > heartbeatInterval/2 {
		p.ownHeartbeats, p.lastOwn = p.ownHeartbeats+1, time.Now()
		maps.DeleteFunc(p.known, func(_ uint64, other peer) bool {
			return p.ownHeartbeats-other.lastSeen > maxMissedHeartbeats
		})
	}
	p.known[heartbeat.GetInstance()] = peer{heartbeat, p.ownHeartbeats}
	return !known
}

// heartbeatsSinceOldFormat returns for how many heartbeats all running processes have known the current format.
func (p *Peers) heartbeatsSinceOldFormat() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.ownHeartbeats - p.lastOldFormat
}

// SetStalled tells the other processes that this one has been retrying an operation for a long time. An empty
// description withdraws that.
func (p *Peers) SetStalled(description string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stalled = description
}

// Stalled returns the distinct descriptions that the processes have passed to SetStalled.
func (p *Peers) Stalled() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	var descriptions []string
	for _, other := range p.known {
		if other.GetStalled() != "" {
			descriptions = append(descriptions, other.GetStalled())
		}
	}
	slices.Sort(descriptions)
	return slices.Compact(descriptions)
}

// Dispatchers returns how many of the processes run a dispatcher.
func (p *Peers) Dispatchers() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := 0
	for _, other := range p.known {
		if other.GetDispatcher() {
			n++
		}
	}
	return n
}

// Listens reports whether any of the processes listens on addr, which has the form ip:port.
func (p *Peers) Listens(addr string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range p.known {
		if slices.Contains(other.GetListeners(), addr) {
			return true
		}
	}
	return false
}
