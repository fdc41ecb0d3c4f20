package console

import (
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// window is a time range that the activity chart can show.
type window struct {
	Key, Label   string
	length, each time.Duration // The whole range, and the range of one bar.
	tickLayout   string
}

func windows() []window {
	return []window{
		{"1h", "1 hour", time.Hour, 5 * time.Minute, "15:04"},
		{"24h", "24 hours", 24 * time.Hour, 30 * time.Minute, "15:04"},
		{"7d", "7 days", 7 * 24 * time.Hour, 4 * time.Hour, "2 Jan"},
	}
}

func chooseWindow(key string) window {
	for _, w := range windows() {
		if w.Key == key {
			return w
		}
	}
	return chooseWindow("24h")
}

func (w window) span() *durationpb.Duration { return durationpb.New(w.length) }
func (w window) step() *durationpb.Duration { return durationpb.New(w.each) }

// activity holds the statistics and the chart for a tenant or an endpoint.
type activity struct {
	Stats     *pb.Stats
	Delivered int64
	Window    window
	Choices   []choice
	Top, Half int64 // The chart's scale.
	Bars      []bar
	Ticks     []tick
}

// choice is one link in a row of alternatives, of which one is selected.
type choice struct {
	Label, Link string
	Current     bool
}

// bar is one bucket of the chart, measured in percent of the chart's size. Failures are stacked on top of successes.
type bar struct {
	X, Width                    float64
	DeliveredY, DeliveredHeight float64
	FailedY, FailedHeight       float64
	Title                       string
}

type tick struct {
	X     float64
	Label string
}

// newActivity lays out the chart for stats. It returns nil if stats is nil.
func newActivity(stats *pb.Stats, shown window, link func(key string) string) *activity {
	if stats == nil {
		return nil
	}
	a := &activity{Stats: stats, Delivered: stats.GetAttempts() - stats.GetFailures(), Window: shown}
	for _, w := range windows() {
		a.Choices = append(a.Choices, choice{w.Label, link(w.Key), w == shown})
	}

	buckets := stats.GetBuckets()
	var peak int64
	for _, bucket := range buckets {
		peak = max(peak, bucket.GetAttempts())
	}
	a.Half = roundUp((peak + 1) / 2)
	a.Top = 2 * a.Half

	height := func(n int64) float64 {
		if n == 0 {
			return 0
		}
		return max(100*float64(n)/float64(a.Top), 1) // One failure among thousands still shows.
	}
	slot, tickEvery := 100/float64(len(buckets)), max(len(buckets)/6, 1)
	for i, bucket := range buckets {
		start, failed := bucket.GetStart().AsTime(), bucket.GetFailures()
		delivered := bucket.GetAttempts() - failed
		a.Bars = append(a.Bars, bar{
			X: slot * (float64(i) + 0.15), Width: slot * 0.7,
			DeliveredY: 100 - height(delivered), DeliveredHeight: height(delivered),
			FailedY: 100 - height(delivered) - height(failed), FailedHeight: height(failed),
			Title: fmt.Sprintf("From %s: %d delivered, %d failed", describe.Time(start), delivered, failed),
		})
		if i%tickEvery == tickEvery/2 {
			a.Ticks = append(a.Ticks, tick{slot * (float64(i) + 0.5), start.Format(shown.tickLayout)})
		}
	}
	return a
}

// roundUp returns the smallest round number that is at least n, for the chart's scale.
func roundUp(n int64) int64 {
	for power := int64(1); ; power *= 10 {
		for _, digit := range []int64{2, 3, 4, 5, 6, 8, 10, 12, 15} {
			if digit*power >= n {
				return digit * power
			}
		}
	}
}
