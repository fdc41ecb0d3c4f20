package rollout

import (
	"bytes"
	"io"
	"net"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestRollingTheBrokersFailsNoPublish(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Brokers(3))
	tenant := sys.Tenant(t)
	load := startLoad(t,
		overGRPC(tenant, "{}"), overGRPC(tenant, largeBody()), overREST(harness.HTTPClient(), sys.URL, tenant))
	for _, broker := range sys.Brokers {
		broker.Stop(t)
		load.awaitProgress(t)
		broker.Start(t)
	}
	require.Equal(t, load.stop(t), storedEvents(t, sys.NATSURL()), "each event is stored once")
}

func TestStoppingIngestFinishesPublishesThatWaitForTheBroker(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t)
	tenant, ingest := sys.Tenant(t), sys.Process(harness.Ingest)
	proxy := newLossyProxy(t, sys.Brokers[0].Addr)
	ingest.Set("nats-url", proxy.addr)
	ingest.Restart(t)

	proxy.refusing.Store(true)
	proxy.loseReplyTo("ringback.events.")
	result := make(chan error, 1)
	go func() { result <- overGRPC(tenant, "{}")(t.Context()) }()
	ingest.AwaitLog(t, "lost NATS")
	ingest.Signal(t, syscall.SIGTERM)
	ingest.AwaitLog(t, "stopping")
	proxy.refusing.Store(false)
	require.NoError(t, <-result)
	require.Zero(t, ingest.Wait(t))
}

func TestALostAcknowledgementStoresTheEventOnce(t *testing.T) {
	t.Parallel()
	broker := harness.NewBroker(t, "")
	broker.Start(t)
	proxy := newLossyProxy(t, broker.Addr)
	sys := harness.Up(t, harness.Set("nats-url", proxy.addr))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, RawBody: true})

	for _, c := range []struct{ name, subject, key, body string }{
		{"without a key", "ringback.events.", "", `1`},
		{"with a key", "ringback.events.", "a", `2`},
		{"with a key and a large body", "ringback.events.", "b", largeBody()},
		{"of the large body itself", "$O.", "", largeBody()},
	} {
		stored, received := storedEvents(t, broker.Addr), receiver.Count()
		event := &pb.Event{Body: []byte(c.body), ContentType: "application/json", IdempotencyKey: c.key}
		proxy.loseReplyTo(c.subject)
		first := tenant.Publish(event)
		require.Nil(t, proxy.trigger.Load(), "%s: no reply was lost", c.name)
		require.False(t, first.GetDuplicate(), c.name)
		require.Equal(t, stored+1, storedEvents(t, broker.Addr), c.name)
		require.Equal(t, c.body, string(receiver.Await(received + 1)[received].Body), c.name)
		tenant.AwaitState(first.GetDeliveryIds()[0], harness.Delivered)
		sys.AwaitIdle(t)
		if c.key != "" {
			proxy.loseReplyTo(c.subject)
			again := tenant.Publish(event)
			require.True(t, again.GetDuplicate(), c.name)
			require.Equal(t, first.GetId(), again.GetId(), c.name)
		}
	}

	// Writing the first event of this batch again could put it behind the second.
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: &pb.Policy{Ordered: new(true)}})
	proxy.loseReplyTo("ringback.events.")
	event := &pb.Event{Type: harness.EventType}
	batch, err := tenant.API.PublishBatch(t.Context(),
		&pb.PublishBatchRequest{TenantId: tenant.ID, Events: []*pb.Event{event, event}})
	require.NoError(t, err)
	require.EqualValues(t, codes.Unavailable, batch.GetResults()[0].GetError().GetCode())
}

func TestAReaderGetsTheLastMessageThatWasLostInTransit(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Unstarted())
	proxy := newLossyProxy(t, sys.Brokers[0].Addr)
	sys.Process(harness.Audit).Set("nats-url", proxy.addr)
	sys.Start(t)
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)

	proxy.loseMessageOn("ringback.attempts.")
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
	require.Nil(t, proxy.trigger.Load(), "no message was lost")
}

// A lossyProxy forwards connections to a broker, and can break one at a chosen message.
type lossyProxy struct {
	addr     string
	trigger  atomic.Pointer[[]byte]
	refusing atomic.Bool // New connections are closed at once.
}

func newLossyProxy(t *testing.T, target string) *lossyProxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { listener.Close() })
	p := &lossyProxy{addr: listener.Addr().String()}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(client, target)
		}
	}()
	return p
}

// loseReplyTo makes the proxy disconnect the next client that publishes on a subject with the prefix. The broker still
// gets what the client had sent.
func (p *lossyProxy) loseReplyTo(prefix string) { p.trigger.Store(new([]byte("PUB " + prefix))) }

// loseMessageOn makes the proxy disconnect the next client that is sent a message on a subject with the prefix.
func (p *lossyProxy) loseMessageOn(prefix string) { p.trigger.Store(new([]byte("MSG " + prefix))) }

func (p *lossyProxy) relay(client net.Conn, target string) {
	defer client.Close()
	if p.refusing.Load() {
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		p.copy(client, server, client)
		_, _ = io.Copy(io.Discard, server)
	}()
	p.copy(server, client, client)
	_ = server.(*net.TCPConn).CloseWrite() // The broker may have closed the connection already.
}

// copy forwards one direction of a connection, and closes the client's side when it sees the trigger.
func (p *lossyProxy) copy(to, from, client net.Conn) {
	for buffer := make([]byte, 1<<20); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if trigger := p.trigger.Load(); trigger != nil && bytes.Contains(buffer[:n], *trigger) {
			p.trigger.Store(nil)
			client.Close()
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}
