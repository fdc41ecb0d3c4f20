package broker

import (
	"context"
	"maps"
	"sync"
	"time"
)

// maxDeletes bounds the acknowledgements on work queues that the broker has yet to confirm. Each is an fsync, so they can
// fall behind the requests, and one that came too late would have its work given out again.
const maxDeletes = 128

// remembered is for how many takeover times a desk knows work whose acknowledgement may have come too late.
const remembered = 4

// A Desk is one dispatcher's hold on the work that it has taken. It keeps telling the broker that the work is in hand.
type Desk struct {
	log      *Log
	takeover time.Duration
	deleting chan struct{}

	mu   sync.Mutex
	held map[origin]*Work
	// retired is when work was finished, for as long as the broker may still hand out a copy of it.
	retired map[origin]time.Time
	// lastAck is, for each feed of EVENTS, where the latest acknowledgement went.
	lastAck map[*Feed]string
}

// Desk starts a desk, which lasts until the broker is closed.
func (l *Log) Desk() *Desk {
	d := &Desk{
		log: l, takeover: l.broker.config.Takeover, deleting: make(chan struct{}, maxDeletes),
		held: map[origin]*Work{}, retired: map[origin]time.Time{}, lastAck: map[*Feed]string{},
	}
	l.broker.workers.Go(func() {
		for every := d.takeover / 5; Sleep(l.broker.life, every); {
			d.renew(every)
			d.sweep(time.Now())
		}
	})
	return d
}

// A standing is what a desk knows of work that arrives.
type standing int

const (
	fresh standing = iota
	inHand
	done
)

// hold puts fresh work in hand. A copy that has lapsed gives way to it, since others may have had the work meanwhile.
func (d *Desk) hold(w *Work) standing {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, found := d.retired[w.origin]; found {
		return done
	}
	if first := d.held[w.origin]; first != nil && time.Since(first.renewed) < d.takeover {
		if w.renewed.After(first.renewed) {
			first.renewed = w.renewed // The broker's clock began again with the copy.
		}
		return inHand
	}
	d.held[w.origin] = w
	return fresh
}

// drop ends the renewing of work.
func (d *Desk) drop(w *Work) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.held[w.origin] == w {
		delete(d.held, w.origin)
	}
}

// retire is drop for work that is done, and about to be acknowledged.
func (d *Desk) retire(w *Work) {
	d.mu.Lock()
	d.retired[w.origin] = time.Now()
	d.mu.Unlock()
	d.drop(w)
}

// acknowledged forgets retired work at once, unless it is so old that a copy may be on its way. To remember all of it
// would take memory in step with the rate of events.
func (d *Desk) acknowledged(w *Work) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Since(w.asked) < d.takeover {
		delete(d.retired, w.origin)
	}
	if w.feed.stream == d.log.broker.events {
		d.lastAck[w.feed] = w.msg.Reply()
	}
}

func (d *Desk) sweep(now time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.retired, func(_ origin, at time.Time) bool { return now.Sub(at) > remembered*d.takeover })
}

func (d *Desk) renew(olderThan time.Duration) {
	now := time.Now()
	var due []*Work
	d.mu.Lock()
	for _, w := range d.held {
		if age := now.Sub(w.renewed); age >= olderThan && age < d.takeover {
			due = append(due, w)
		}
	}
	d.mu.Unlock()
	for _, w := range due {
		if w.msg.InProgress() == nil {
			d.mu.Lock()
			w.renewed = now
			d.mu.Unlock()
		}
	}
}

// Settle returns once the broker has taken in every acknowledgement. It handles a feed's in order, so it is enough
// to repeat the last and wait for the answer.
func (d *Desk) Settle(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, subject := range d.lastAck {
		if _, err := d.log.broker.conn.RequestWithContext(ctx, subject, []byte("+ACK")); err != nil {
			return explain(err)
		}
	}
	return nil
}
