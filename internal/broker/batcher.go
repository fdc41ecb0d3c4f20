package broker

import (
	"sync"
	"time"
)

// Batcher implements group commit. It passes Flush all the items that were added while the previous Flush was running,
// so batches are small when the system is idle and grow with the load. It runs a goroutine only while it has items.
type Batcher[T any] struct {
	Flush func([]T)

	mu       sync.Mutex
	items    []T
	flushing bool
	// While take is waiting, filled is closed as soon as len(items) reaches wanted.
	filled chan struct{}
	wanted int
}

// Add queues an item for the next call of Flush. It does not block.
func (b *Batcher[T]) Add(item T) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.items = append(b.items, item)
	if b.filled != nil && len(b.items) == b.wanted {
		close(b.filled)
	}
	if !b.flushing {
		b.flushing = true
		go b.run()
	}
}

func (b *Batcher[T]) run() {
	for {
		b.mu.Lock()
		items := b.items
		b.items, b.flushing = nil, len(items) > 0
		b.mu.Unlock()
		if len(items) == 0 {
			return
		}
		b.Flush(items)
	}
}

// Take lets a running Flush continue with the items that have been added since it began.
func (b *Batcher[T]) Take() []T { return b.take(0, 0) }

// take is like Take, but first waits until `expected` further items have been added, or for the timeout.
func (b *Batcher[T]) take(expected int, timeout time.Duration) []T {
	b.mu.Lock()
	defer b.mu.Unlock()
	if expected > 0 {
		filled := make(chan struct{})
		b.filled, b.wanted = filled, len(b.items)+expected
		b.mu.Unlock()
		select {
		case <-filled:
		case <-time.After(timeout):
		}
		b.mu.Lock()
	}
	items := b.items
	b.items, b.filled = nil, nil
	return items
}

// SplitBatch splits off the leading items that fit within maxItems and maxBytes. The first item is always included, so
// items must not be empty.
func SplitBatch[T any](items []T, maxItems, maxBytes int, size func(T) int) (batch, rest []T) {
	n, bytes := 1, size(items[0])
	for n < min(len(items), maxItems) {
		bytes += size(items[n])
		if bytes > maxBytes {
			break
		}
		n++
	}
	return items[:n], items[n:]
}
