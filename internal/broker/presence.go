package broker

import (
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
	presenceEvery = time.Second
	// missedBeats is how many of this process's own heartbeats another may stay silent for. Counting them, not the
	// time, keeps the last picture while this process is the one that is cut off.
	missedBeats = 5
)

// Peers are the running processes, this one included.
type Peers struct {
	mu       sync.Mutex
	beats    int
	lastBeat time.Time
	known    map[uint64]peer
}

type peer struct {
	*storedpb.Presence
	seen int
}

// Announce tells the other processes of this one until Close, and listens for them.
func (b *Broker) Announce(dispatcher bool, listeners []string) (*Peers, error) {
	self := &storedpb.Presence{Instance: uint64(id.NewUID()), Dispatcher: dispatcher, Listeners: listeners}
	peers := &Peers{known: map[uint64]peer{self.GetInstance(): {Presence: self}}}
	say := func(p *storedpb.Presence) {
		if data, err := proto.Marshal(p); err == nil {
			_ = b.conn.Publish(presenceSubject, data) // The next heartbeat makes up for a lost one.
		}
	}
	_, err := b.conn.Subscribe(presenceSubject, func(msg *nats.Msg) {
		heard := &storedpb.Presence{}
		if proto.Unmarshal(msg.Data, heard) == nil && peers.hear(heard, heard.GetInstance() == self.GetInstance()) {
			say(self)
		}
	})
	if err != nil {
		return nil, err
	}
	b.workers.Go(func() {
		defer say(&storedpb.Presence{Instance: self.GetInstance(), Leaving: true})
		for ; b.life.Err() == nil; Sleep(b.life, presenceEvery) {
			say(self)
		}
	})
	return peers, nil
}

// hear reports whether the process is new.
func (p *Peers) hear(heard *storedpb.Presence, own bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if heard.GetLeaving() {
		delete(p.known, heard.GetInstance())
		return false
	}
	_, known := p.known[heard.GetInstance()]
	if own && time.Since(p.lastBeat) > presenceEvery/2 {
		p.beats, p.lastBeat = p.beats+1, time.Now()
		maps.DeleteFunc(p.known, func(_ uint64, other peer) bool { return p.beats-other.seen > missedBeats })
	}
	p.known[heard.GetInstance()] = peer{heard, p.beats}
	return !known
}

// Dispatchers is how many of the processes run one.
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

// Listens reports whether one of the processes listens on addr, spelled as ip:port.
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
