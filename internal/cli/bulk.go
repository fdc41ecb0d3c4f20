package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/schollz/progressbar/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/describe"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	batchLines = 500
	batchBytes = 2 << 20
	mostInVain = 3
)

// A bulk is the publishing of one file of JSON Lines.
type bulk struct {
	*client
	tenant string
	bar    *progressbar.ProgressBar

	batch []bulkLine
	bytes int

	published, duplicates, refusals int
	firstRefusal                    codes.Code
}

// A bulkLine has an event, or the reason why it has none.
type bulkLine struct {
	number int
	event  *pb.Event
	err    error
}

func (c *client) publishLines(ctx context.Context, tenant string, flags *pb.Event, source io.Reader) error {
	bar := c.progress("Publishing", sizeOf(source))
	lines, err := newLineReader(new(progressbar.NewReader(source, bar)))
	if err != nil {
		return err
	}
	b := &bulk{client: c, tenant: tenant, bar: bar}
	err = b.run(ctx, flags, lines)
	_ = bar.Finish()

	if !c.json {
		summary := "Published " + describe.Count(b.published, "event")
		if b.duplicates > 0 {
			summary += fmt.Sprintf("; %d more had been published before", b.duplicates)
		}
		c.out.say("%s.", summary)
	}
	if err == nil && b.refusals > 0 {
		advice := "The other lines were published, so send only these again."
		if flags.GetIdempotencyKey() != "" {
			advice = "The other lines were published. Mend these where they stand, and send the whole file again under the same key."
		}
		return advisedError{status.Errorf(b.firstRefusal, "refused %s", describe.Count(b.refusals, "line")), advice}
	}
	return err
}

// sizeOf is a file's length, or -1 for a pipe.
func sizeOf(source io.Reader) int64 {
	if file, ok := source.(interface{ Stat() (fs.FileInfo, error) }); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
			return info.Size()
		}
	}
	return -1
}

func (b *bulk) run(ctx context.Context, flags *pb.Event, lines *lineReader) error {
	for first := true; ; {
		text, err := lines.next()
		if errors.Is(err, io.EOF) {
			return b.send(ctx)
		}
		if err != nil {
			return err
		}
		if len(text) > 0 {
			if first && opensDocument(text) {
				return advisedError{refused("line %d begins JSON that goes on over several lines", lines.number), "Put each event on a line of its own; `jq -c '.[]'` does that for a list."}
			}
			first = false
			event, err := eventOfLine(flags, text, lines.number)
			b.batch, b.bytes = append(b.batch, bulkLine{lines.number, event, err}), b.bytes+len(text)
		}
		if len(b.batch) >= batchLines || b.bytes >= batchBytes || lines.drained() {
			if err := b.send(ctx); err != nil {
				return err
			}
		}
	}
}

// send publishes the batch, and reports on its lines in their order.
func (b *bulk) send(ctx context.Context) error {
	var events []*pb.Event
	for _, line := range b.batch {
		if line.err == nil {
			events = append(events, line.event)
		}
	}
	results, err := b.publish(ctx, events, 0)
	if err != nil {
		return fmt.Errorf("stopped at line %d: %w", b.batch[0].number, err)
	}
	for _, line := range b.batch {
		result := &pb.PublishResult{}
		if line.err != nil {
			result.Error = &pb.PublishError{Code: int32(codes.InvalidArgument), Message: line.err.Error()}
		} else {
			result, results = results[0], results[1:]
		}
		if err := b.record(line.number, result); err != nil {
			return err
		}
	}
	b.batch, b.bytes = b.batch[:0], 0
	b.bar.Describe("Published " + describe.Count(b.published, "event"))
	return nil
}

// publish sends again what a quota or an overload turned away, until that has been in vain several times running.
func (b *bulk) publish(ctx context.Context, events []*pb.Event, inVain int) ([]*pb.PublishResult, error) {
	if len(events) == 0 {
		return nil, nil
	}
	response, err := b.ingest.PublishBatch(ctx, &pb.PublishBatchRequest{TenantId: b.tenant, Events: events})
	results := response.GetResults()
	var again []*pb.Event
	var places []int
	for i, result := range results {
		if codes.Code(result.GetError().GetCode()) == codes.ResourceExhausted {
			again, places = append(again, events[i]), append(places, i)
		}
	}
	if inVain++; len(again) < len(events) {
		inVain = 0
	}
	if len(again) == 0 || inVain == mostInVain || pause(ctx, time.Second) != nil {
		return results, err
	}
	later, _ := b.publish(ctx, again, inVain) // If that fails, the refusals stand.
	for i, result := range later {
		results[places[i]] = result
	}
	return results, nil
}

func (b *bulk) record(number int, result *pb.PublishResult) error {
	switch refusal := result.GetError(); {
	case refusal != nil:
		if b.refusals++; b.refusals == 1 {
			b.firstRefusal = codes.Code(refusal.GetCode())
		}
		_ = b.bar.Clear()
		b.notes.say("%s %s", red(fmt.Sprintf("line %d:", number)), refusal.GetMessage())
	case result.GetDuplicate():
		b.duplicates++
	default:
		b.published++
	}
	if !b.json {
		return nil
	}
	return b.out.json(struct {
		Line   int     `json:"line"`
		Result apiJSON `json:"result"`
	}{number, apiJSON{result}})
}
