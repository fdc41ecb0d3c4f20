package broker

import (
	"context"
	"sync"
	"time"
)

// maxDeletes bounds the acknowledgements on work queues that the broker has yet to confirm. Each is an fsync, so they can
// fall behind the requests, and one that came too late would have its work given out again.
const maxDeletes = 128

// A Desk is one dispatcher's hold on the work that it has taken. It keeps telling the broker that the work is in hand.
type Desk struct {
	log      *Log
	deleting chan struct{}

	mu   sync.Mutex
	held map[*Work]struct{}
	// lastAck is, for each feed of EVENTS, where the latest acknowledgement went.
	lastAck map[*Feed]string
}

// Desk starts a desk, which lasts until the broker is closed.
func (l *Log) Desk() *Desk {
	d := &Desk{log: l, deleting: make(chan struct{}, maxDeletes), held: map[*Work]struct{}{}, lastAck: map[*Feed]string{}}
	l.broker.workers.Go(func() {
		for every := l.broker.config.Takeover / 5; Pause(l.broker.life, every); {
			d.renew(every)
		}
	})
	return d
}

func (d *Desk) renew(olderThan time.Duration) {
	now := time.Now()
	var due []*Work
	d.mu.Lock()
	for w := range d.held {
		if age := now.Sub(w.renewed); age >= olderThan && age < d.log.broker.config.Takeover {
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
