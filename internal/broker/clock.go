package broker

import (
	"log/slog"
	"sync/atomic"
	"time"
)

// clockTolerance is how far the clock of this process may be from the broker's before Now corrects for that.
const clockTolerance = 250 * time.Millisecond

// clock estimates how far the broker's clock is ahead of this process's.
type clock struct {
	offset atomic.Int64
}

// observe takes a time that the broker read between two local times. It changes the estimate only if that reading rules
// the estimate out, so a slow response changes nothing.
func (c *clock) observe(sent, brokerTime, received time.Time, logger *slog.Logger) {
	least, most := brokerTime.Sub(received), brokerTime.Sub(sent)
	fits := func(offset time.Duration) bool {
		return least-clockTolerance <= offset && offset <= most+clockTolerance
	}
	switch {
	case brokerTime.IsZero() || fits(time.Duration(c.offset.Load())):
	case fits(0):
		c.offset.Store(0)
		logger.Info("this machine's clock agrees with the broker's again")
	default:
		offset := least + (most-least)/2
		c.offset.Store(int64(offset))
		logger.Warn("this machine's clock differs from the broker's, so deliveries are timed by the broker's: "+
			"synchronise the clocks", "broker_ahead_by", offset.Round(time.Millisecond))
	}
}

// Now returns the time on the broker's clock. The broker fires the retries, and processes compare the times that others
// have stored, so every due time, deadline and record must use this clock. The result must not be compared with
// time.Now.
func (b *Broker) Now() time.Time {
	return time.Now().Round(0).Add(time.Duration(b.clock.offset.Load()))
}
