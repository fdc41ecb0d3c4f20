package broker

import (
	"sync"
	"time"
)

// A queue hands flush all that was added while the last flush ran. It has a goroutine only while it has work.
type queue[T any] struct {
	flush func([]T)

	mu       sync.Mutex
	items    []T
	flushing bool
	// enough is closed when items has grown to wanted, while take waits for that.
	enough chan struct{}
	wanted int
}

func (q *queue[T]) add(item T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.items = append(q.items, item); q.enough != nil && len(q.items) == q.wanted {
		close(q.enough)
	}
	if !q.flushing {
		q.flushing = true
		go q.drain()
	}
}

func (q *queue[T]) drain() {
	for {
		q.mu.Lock()
		items := q.items
		q.items, q.flushing = nil, len(items) > 0
		q.mu.Unlock()
		if len(items) == 0 {
			return
		}
		q.flush(items)
	}
}

// take is for a flush that goes on with what has been added. It waits for some more, for patience at most.
func (q *queue[T]) take(more int, patience time.Duration) []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	if more > 0 {
		enough := make(chan struct{})
		q.enough, q.wanted = enough, len(q.items)+more
		q.mu.Unlock()
		select {
		case <-enough:
		case <-time.After(patience):
		}
		q.mu.Lock()
	}
	items := q.items
	q.items, q.enough = nil, nil
	return items
}

// cut splits off the first items: at least one, and otherwise no more than most or than fit in room.
func cut[T any](items []T, most, room int, size func(T) int) (first, rest []T) {
	n := 1
	for room -= size(items[0]); n < min(len(items), most); n++ {
		if room -= size(items[n]); room < 0 {
			break
		}
	}
	return items[:n], items[n:]
}
