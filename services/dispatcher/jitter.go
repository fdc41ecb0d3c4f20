package dispatcher

import (
	"math/rand/v2"
	"sync"
	"time"
)

const (
	jitterWindow = 100 * time.Millisecond
	// Once more than independentDraws retries have been planned within a jitterWindow, each random number is used for
	// sharedDraws retries.
	independentDraws = 64
	sharedDraws      = 128
)

// jitterSource draws the random numbers that spread retries out. During a mass failure, it gives groups of consecutive
// retries the same number. They then fall due together and can share a batch, while the groups are still spread out.
type jitterSource struct {
	mu          sync.Mutex
	windowStart time.Time
	draws       int  // In the current window.
	busy        bool // The previous window had more than independentDraws.
	value       float64
}

// next returns a random number from 0 to 1.
func (s *jitterSource) next(now time.Time) float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if age := now.Sub(s.windowStart); age >= jitterWindow {
		s.busy = s.draws > independentDraws && age < 2*jitterWindow
		s.windowStart, s.draws = now, 0
	}
	independent := !s.busy && s.draws < independentDraws
	if independent || s.draws%sharedDraws == 0 {
		s.value = rand.Float64()
	}
	s.draws++
	return s.value
}
