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
	"github.com/ringback-dev/ringback/internal/cli/output"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	batchLines = 500
	batchBytes = 2 << 20
	// maxStalledTries is how many tries in a row may have every event throttled before the batch is given up.
	maxStalledTries = 3
)

// bulkPublisher publishes one JSON Lines file in batches, and counts the results.
type bulkPublisher struct {
	*client
	tenant string
	bar    *progressbar.ProgressBar

	batch []bulkLine
	bytes int

	published, duplicates, rejected int
	firstErrorCode                  codes.Code
}

// bulkLine is one input line. It holds either the parsed event or the parse error.
type bulkLine struct {
	number int
	event  *pb.Event
	err    error
}

func (c *client) publishLines(ctx context.Context, tenant string, flags *pb.Event, source io.Reader) error {
	bar := c.errOut.ProgressBar("Publishing", sizeOf(source))
	lines, err := newLineReader(new(progressbar.NewReader(source, bar)))
	if err != nil {
		return err
	}
	b := &bulkPublisher{client: c, tenant: tenant, bar: bar}
	err = b.run(ctx, flags, lines)
	_ = bar.Finish()

	if err == nil && b.published+b.duplicates+b.rejected == 0 {
		return advisedError{
			invalidInputf("the input is empty, so nothing was published"), "Put one event, or one body, on each line.",
		}
	}
	if !c.json {
		summary := "Published " + describe.Count(b.published, "event")
		if b.duplicates > 0 {
			summary += fmt.Sprintf("; %d more had been published before", b.duplicates)
		}
		c.out.Linef("%s.", summary)
	}
	if err == nil && b.rejected > 0 {
		advice := "The other lines were published, so send only these again."
		if flags.GetIdempotencyKey() != "" {
			advice = "The other lines were published. " +
				"Fix these where they stand, and send the whole file again under the same key."
		}
		return advisedError{status.Errorf(b.firstErrorCode, "refused %s", describe.Count(b.rejected, "line")), advice}
	}
	return err
}

// sizeOf returns the size of a regular file, or -1 if the size is unknown, as for a pipe.
func sizeOf(source io.Reader) int64 {
	if file, ok := source.(interface{ Stat() (fs.FileInfo, error) }); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
			return info.Size()
		}
	}
	return -1
}

func (b *bulkPublisher) run(ctx context.Context, flags *pb.Event, lines *lineReader) error {
	for first := true; ; {
		text, err := lines.next()
		if errors.Is(err, io.EOF) {
			return b.send(ctx)
		}
		if err != nil {
			return err
		}
		if len(text) > 0 {
			if first && startsMultilineJSON(text) {
				return advisedError{
					invalidInputf("line %d begins JSON that goes on over several lines", lines.number),
					"Put each event on a line of its own; `jq -c '.[]'` does that for a list.",
				}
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

// send publishes the current batch and reports the result of each line, in input order.
func (b *bulkPublisher) send(ctx context.Context) error {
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

// publish publishes events and retries those that were throttled by a quota or by overload. stalled counts the
// consecutive tries in which every event was throttled.
func (b *bulkPublisher) publish(ctx context.Context, events []*pb.Event, stalled int) ([]*pb.PublishResult, error) {
	if len(events) == 0 {
		return nil, nil
	}
	response, err := b.ingest.PublishBatch(ctx, &pb.PublishBatchRequest{TenantId: b.tenant, Events: events})
	results := response.GetResults()
	var throttled []*pb.Event
	var indexes []int
	for i, result := range results {
		if codes.Code(result.GetError().GetCode()) == codes.ResourceExhausted {
			throttled, indexes = append(throttled, events[i]), append(indexes, i)
		}
	}
	stalled++
	if len(throttled) < len(events) {
		stalled = 0
	}
	if len(throttled) == 0 || stalled == maxStalledTries || sleep(ctx, time.Second) != nil {
		return results, err
	}
	retried, _ := b.publish(ctx, throttled, stalled) // If the retry fails, the earlier results are reported.
	for i, result := range retried {
		results[indexes[i]] = result
	}
	return results, nil
}

func (b *bulkPublisher) record(number int, result *pb.PublishResult) error {
	switch publishErr := result.GetError(); {
	case publishErr != nil:
		b.rejected++
		if b.rejected == 1 {
			b.firstErrorCode = codes.Code(publishErr.GetCode())
		}
		_ = b.bar.Clear()
		b.errOut.Linef("%s %s", output.Red(fmt.Sprintf("line %d:", number)), publishErr.GetMessage())
	case result.GetDuplicate():
		b.duplicates++
	default:
		b.published++
	}
	if !b.json {
		return nil
	}
	return b.out.JSON(struct {
		Line   int              `json:"line"`
		Result output.ProtoJSON `json:"result"`
	}{number, output.ProtoJSON{Message: result}})
}
