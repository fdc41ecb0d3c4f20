package broker_test

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	oddSubject  = broker.AttemptsPrefix + "odd"
	evenSubject = broker.AttemptsPrefix + "even"
)

// writeNumbers stores the numbers from first to last, each on the subject for its parity. If they are the stream's only
// messages, each number equals its sequence.
func writeNumbers(t *testing.T, stream *broker.Stream, first, last int) {
	t.Helper()
	for n := first; n <= last; n++ {
		subject := oddSubject
		if n%2 == 0 {
			subject = evenSubject
		}
		_, err := stream.Write(&nats.Msg{Subject: subject, Data: []byte(strconv.Itoa(n))}).Wait(t.Context())
		require.NoError(t, err)
	}
}

func requireNext(t *testing.T, reader *broker.Reader, numbers ...int) {
	t.Helper()
	for _, n := range numbers {
		msg, err := reader.Next(t.Context())
		require.NoError(t, err)
		require.Equal(t, strconv.Itoa(n), string(msg.Data()))
		require.EqualValues(t, n, msg.Seq)
	}
}

func TestReaderReturnsMatchingMessagesAfterItsStart(t *testing.T) {
	t.Parallel()
	stream := brokertest.Start(t).Attempts
	writeNumbers(t, stream, 1, 6)
	reader := stream.Read(evenSubject, 2, broker.DefaultPrefetch)
	defer reader.Close()
	requireNext(t, reader, 4, 6)

	writeNumbers(t, stream, 7, 8)
	requireNext(t, reader, 8)
}

func TestReaderContinuesWhenItsConsumerIsDeleted(t *testing.T) {
	t.Parallel()
	stream := brokertest.Start(t).Attempts
	writeNumbers(t, stream, 1, 2)
	reader := stream.Read(broker.AttemptsPrefix+">", 0, broker.DefaultPrefetch)
	defer reader.Close()
	requireNext(t, reader, 1, 2)

	var names []string
	for name := range stream.ConsumerNames(t.Context()).Name() {
		names = append(names, name)
	}
	require.Len(t, names, 1)
	require.NoError(t, stream.DeleteConsumer(t.Context(), names[0]))
	writeNumbers(t, stream, 3, 4)
	requireNext(t, reader, 3, 4)
}

func TestReadsSkipASecurelyDeletedMessage(t *testing.T) {
	t.Parallel()
	stream := brokertest.Start(t).Attempts
	writeNumbers(t, stream, 1, 3)
	require.NoError(t, stream.SecureDelete(t.Context(), 2))
	require.NoError(t, stream.SecureDelete(t.Context(), 2), "deleting again is not an error")

	_, err := stream.Get(t.Context(), 2)
	require.ErrorIs(t, err, broker.ErrNotFound)
	next, err := stream.NextFromLeader(t.Context(), 1)
	require.NoError(t, err)
	require.NotZero(t, next.Time)
	next.Time = time.Time{}
	require.Equal(t, broker.StoredMsg{Subject: oddSubject, Seq: 3, Data: []byte("3")}, next)
	_, err = stream.NextFromLeader(t.Context(), 3)
	require.ErrorIs(t, err, broker.ErrNotFound)
}

func TestPurgeSubjectKeepsOtherSubjects(t *testing.T) {
	t.Parallel()
	stream := brokertest.Start(t).Attempts
	writeNumbers(t, stream, 1, 5)
	require.NoError(t, stream.PurgeSubject(t.Context(), evenSubject))

	count, err := stream.Count(t.Context(), broker.AttemptsPrefix+">")
	require.NoError(t, err)
	require.EqualValues(t, 3, count)
	_, err = stream.Next(t.Context(), evenSubject, 0)
	require.ErrorIs(t, err, broker.ErrNotFound)
}

func TestMessageIsSetAsideOnlyOnce(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	cause := errors.New("cannot decode")
	require.NoError(t, b.Events.SetAside(t.Context(), 7, []byte("garbage"), cause))
	require.NoError(t, b.Events.SetAside(t.Context(), 7, []byte("garbage"), cause))
	require.NoError(t, b.Attempts.SetAside(t.Context(), 7, []byte("garbage"), cause))

	count, err := b.CountSetAside(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 2, count, "one copy for each stream")
}

func TestChangeLogIsReadByTenant(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	for _, change := range []*pb.Change{
		{TenantId: "acme", ResourceId: "first"},
		{TenantId: "other", ResourceId: "second"},
		{TenantId: "acme", ResourceId: "third"},
	} {
		require.NoError(t, b.RecordChange(t.Context(), change))
	}
	for tenant, want := range map[string][]string{
		"acme":    {"first", "third"},
		"":        {"first", "second", "third"},
		"unknown": nil,
	} {
		var after uint64
		for _, resource := range want {
			change, seq, err := b.NextChange(t.Context(), tenant, after)
			require.NoError(t, err)
			require.Equal(t, resource, change.GetResourceId())
			after = seq
		}
		_, _, err := b.NextChange(t.Context(), tenant, after)
		require.ErrorIs(t, err, broker.ErrNotFound)
	}
}

func TestPeersListTheProcessesAndTheirListeners(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	peers, err := b.Announce(false, []string{"127.0.0.1:1"})
	require.NoError(t, err)
	require.Zero(t, peers.Dispatchers())

	_, err = b.Announce(true, []string{"127.0.0.1:2"})
	require.NoError(t, err)
	require.Eventually(t, func() bool { return peers.Dispatchers() == 1 }, time.Minute, time.Millisecond)
	require.True(t, peers.Listens("127.0.0.1:1"))
	require.True(t, peers.Listens("127.0.0.1:2"))
	require.False(t, peers.Listens("127.0.0.1:3"))
}
