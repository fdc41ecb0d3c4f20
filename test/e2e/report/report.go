// Package report defines what the traffic pod tells the end-to-end test.
package report

import "time"

// Port is the port on which the traffic pod serves its report and receives webhooks.
const Port = "8080"

// A Report describes all traffic so far.
type Report struct {
	// Accepted counts the successful publishes of each producer.
	Accepted map[string]int
	// Failures describes each publish that failed.
	Failures []string
	// Slowest is the duration of the slowest publish since the previous report.
	Slowest time.Duration
	// Undelivered counts the accepted events that have not reached the receiver.
	Undelivered int
	// Repeated counts the requests for events that had already reached it.
	Repeated int
}

// Total returns the number of accepted events.
func (r Report) Total() (total int) {
	for _, n := range r.Accepted {
		total += n
	}
	return total
}
