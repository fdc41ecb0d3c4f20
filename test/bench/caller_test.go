package bench

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/metadata"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A load describes what the callers publish. Each event type has its own endpoint, or fanOut endpoints.
type load struct {
	callers, types, size int
	batch, fanOut        int
	tenants              int // Each has its own endpoints. 0 means one.
	rest                 bool
	content              content
	subject              func(int) string
	subjects             int // Spreads the events over this many subjects, in place of subject.
	// maxPerSecond caps the events per second of run time, for cases where publishing is much faster than delivery.
	maxPerSecond int
	// long triples the duration of a run, for cases where waiting for the last responses would skew the result.
	long bool
}

// content says what the bodies hold. That matters for those that are large enough to be compressed.
type content int

const (
	padding    content = iota
	orderLines         // A list of objects, with random ids, numbers and times.
	randomText
)

func typeName(i int) string { return "type" + strconv.Itoa(i) }

// duePrefix is followed by the time when the event was due, in 19 digits of Unix nanoseconds.
const duePrefix = `{"due":`

func (l load) body(due time.Time) []byte {
	body := fmt.Appendf(nil, `%s%d,`, duePrefix, due.UnixNano())
	if l.content == orderLines {
		body = append(body, `"lines":[`...)
		for len(body) < l.size-300 {
			body = fmt.Appendf(body, `{"id":"%016x","sku":"SKU-%d","description":"Article %d in size %d","quantity":%d,`+
				`"price":%d.%02d,"currency":"EUR","updated_at":%q},`, rand.Uint64(), rand.N(10_000), rand.N(500), rand.N(50),
				rand.N(20), rand.N(300), rand.N(100), due.Add(-rand.N(time.Hour)).UTC().Format(time.RFC3339))
		}
		body = append(body, "{}],"...)
	}
	body = append(body, `"text":"`...)
	text := bytes.Repeat([]byte("x"), l.size-len(body)-2)
	if l.content == randomText {
		for i := range text {
			text[i] = byte('a' + rand.N(26))
		}
	}
	return append(append(body, text...), `"}`...)
}

func (l load) event(n int, body []byte) *pb.Event {
	event := &pb.Event{Type: typeName(n % l.types), Body: body, ContentType: "application/json"}
	if l.subject != nil {
		event.Subjects = []string{l.subject(n % l.types)}
	}
	if l.subjects > 0 {
		event.Subjects = []string{"s" + strconv.Itoa(n%l.subjects)}
	}
	return event
}

// A caller publishes over one gRPC connection, for each of its tenants in turn.
type caller struct {
	client   pb.IngestServiceClient
	httpAddr string
	logins   []login
}

// A login is a tenant and the credentials to publish for it.
type login struct {
	tenant   string
	metadata metadata.MD
}

func (c *caller) addTenant(tenant, secret string) {
	c.logins = append(c.logins, login{tenant, metadata.Pairs("authorization", "Bearer "+secret)})
}

// loginFor returns the login for the call that starts with the nth event.
func (c *caller) loginFor(l load, n int) login {
	return c.logins[n/max(l.batch, l.types)%len(c.logins)]
}

func (r *testbed) newCaller(tenant, secret string) *caller {
	c := &caller{client: pb.NewIngestServiceClient(harness.Dial(r.b, []string{r.grpcAddr}))}
	c.addTenant(tenant, secret)
	if r.system != nil {
		c.httpAddr = strings.TrimPrefix(r.system.URL, "http://")
	}
	return c
}

// publishN publishes n events, rounded up to whole batches, and returns the number published.
func (c *caller) publishN(ctx context.Context, l load, n int) (int, error) {
	return c.publishWhile(ctx, l, func(made int) bool { return made < n })
}

func (c *caller) publishFor(ctx context.Context, l load, length time.Duration) (int, error) {
	if l.long {
		length *= 3
	}
	end, maxEvents := time.Now().Add(length), math.MaxInt
	if l.maxPerSecond > 0 {
		maxEvents = int(float64(l.maxPerSecond) * length.Seconds())
	}
	return c.publishWhile(ctx, l, func(made int) bool { return made < maxEvents && time.Now().Before(end) })
}

func (c *caller) publishWhile(ctx context.Context, l load, more func(made int) bool) (int, error) {
	var made, accepted atomic.Int64
	body, size := l.body(time.Now()), max(1, l.batch)
	callers, ctx := errgroup.WithContext(ctx)
	for range l.callers {
		callers.Go(func() error {
			send := func(first int) error { return c.publish(ctx, l, first, body) }
			if l.batch > 0 {
				send = func(first int) error { return c.publishBatch(ctx, l, first, body) }
			} else if l.rest {
				conn, err := net.Dial("tcp", c.httpAddr)
				if err != nil {
					return err
				}
				defer conn.Close()
				wire := bufio.NewReadWriter(bufio.NewReader(conn), bufio.NewWriter(conn))
				send = func(first int) error { return c.post(wire, c.loginFor(l, first), l.event(first, body)) }
			}
			for {
				first := int(made.Add(int64(size))) - size
				if !more(first) {
					return nil
				}
				if err := send(first); err != nil {
					return err
				}
				accepted.Add(int64(size))
			}
		})
	}
	err := callers.Wait()
	return int(accepted.Load()), err
}

func (c *caller) publish(ctx context.Context, l load, n int, body []byte) error {
	as := c.loginFor(l, n)
	_, err := c.client.Publish(metadata.NewOutgoingContext(ctx, as.metadata),
		&pb.PublishRequest{TenantId: as.tenant, Event: l.event(n, body)})
	return err
}

func (c *caller) publishBatch(ctx context.Context, l load, first int, body []byte) error {
	as := c.loginFor(l, first)
	request := &pb.PublishBatchRequest{TenantId: as.tenant}
	for i := range l.batch {
		request.Events = append(request.Events, l.event(first+i, body))
	}
	response, err := c.client.PublishBatch(metadata.NewOutgoingContext(ctx, as.metadata), request)
	for _, result := range response.GetResults() {
		if result.GetError() != nil {
			return errors.New(result.GetError().GetMessage())
		}
	}
	return err
}

// post writes its request by hand, since an http.Client would take more CPU from the server than a gRPC client does.
func (c *caller) post(wire *bufio.ReadWriter, as login, event *pb.Event) error {
	fmt.Fprintf(wire, "POST /v1/tenants/%s/events?type=%s HTTP/1.1\r\nHost: %s\r\nAuthorization: %s\r\n"+
		"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s",
		as.tenant, event.GetType(), c.httpAddr, as.metadata["authorization"][0], len(event.GetBody()), event.GetBody())
	if err := wire.Flush(); err != nil {
		return err
	}
	response, err := http.ReadResponse(wire.Reader, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", response.Status, reply)
	}
	return err
}
