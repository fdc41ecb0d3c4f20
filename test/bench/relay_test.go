package bench

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"strconv"
	"time"

	"google.golang.org/grpc"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// relayCommand makes the test binary run the relay.
const relayCommand = "relay"

// A relay is the baseline (the case "floor"): it accepts the same publish calls, signs and posts the events with
// net/http, and stores nothing.
type relay struct {
	pb.UnimplementedIngestServiceServer
	url    string
	key    []byte
	client *http.Client
	queue  chan *pb.Event
}

func runRelay(addr, url string) error {
	const senders = 64
	r := &relay{
		url: url, key: []byte(rand.Text()), queue: make(chan *pb.Event, 1024),
		client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: senders}},
	}
	for range senders {
		go func() {
			for event := range r.queue {
				if err := r.send(event); err != nil {
					fmt.Fprintln(os.Stderr, err)
				}
			}
		}()
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "listening")
	server := grpc.NewServer(grpc.NumStreamWorkers(64)) // The same setting as in Ringback.
	pb.RegisterIngestServiceServer(server, r)
	return server.Serve(listener)
}

func (r *relay) Publish(_ context.Context, request *pb.PublishRequest) (*pb.PublishResponse, error) {
	id := rand.Text()
	request.Event.Id = id
	r.queue <- request.GetEvent()
	return &pb.PublishResponse{Id: id, DeliveryIds: []string{id}}, nil
}

func (r *relay) send(event *pb.Event) error {
	now := time.Now()
	body := fmt.Appendf(nil, `{"type":%q,"timestamp":%q,"data":%s}`,
		event.GetType(), now.UTC().Format(time.RFC3339), event.GetBody())
	timestamp := strconv.FormatInt(now.Unix(), 10)
	mac := hmac.New(sha256.New, r.key)
	mac.Write([]byte(event.GetId() + "." + timestamp + "."))
	mac.Write(body)

	request, err := http.NewRequest(http.MethodPost, r.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header = http.Header{
		"Content-Type":      {"application/json"},
		"Webhook-Id":        {event.GetId()},
		"Webhook-Timestamp": {timestamp},
		"Webhook-Signature": {"v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))},
	}
	response, err := r.client.Do(request)
	if err != nil {
		return err
	}
	return response.Body.Close()
}
