package egress

import (
	"bufio"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestARequestThatCrossesTheCloseIsKnownToBeUnread(t *testing.T) {
	mayClose, closed := make(chan struct{}), make(chan struct{})
	url := listen(t, func(c net.Conn, in *bufio.Reader) {
		readRequest(in)
		fmt.Fprint(c, noContent)
		<-mayClose
		c.Close()
		close(closed)
	})
	client := newClient(t, Config{})
	target, deadline := client.Target(&pb.Endpoint{Url: url}, true), time.Now().Add(time.Minute)
	post(t, client, url, time.Minute)
	idle := client.idle.take(target.route)
	defer idle.close()
	close(mayClose)
	<-closed

	acked := bytesAcked(idle.socket)
	_, err := idle.exchange(t.Context(), target.head, profile.Request{}, deadline)
	require.Error(t, err)
	require.True(t, idle.closedBeforeRequest(err, acked, deadline), err)
}
