// Command traffic runs in a pod beside Ringback during the end-to-end test. It publishes continuously, receives the
// webhooks, and serves these routes to the test:
//
//	GET /report    the current report.Report
//	GET /stop      ends the publishing
//	GET /history   the number of deliveries that Ringback's history lists as delivered
package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/test/e2e/report"
)

const (
	// interval is how long each producer pauses between two events.
	interval = 100 * time.Millisecond
	// callTimeout is the deadline that the manual recommends.
	callTimeout = 30 * time.Second
)

func main() {
	prefix := flag.String("prefix", "", "the prefix of the names of Ringback's Services")
	released := flag.Bool("released", false, "publish as a producer must while the first release is running")
	flag.Parse()
	api := &client{gateway: "http://" + *prefix + "gateway:7411", key: os.Getenv("ADMIN_KEY")}
	log.Fatal(run(api, *prefix, *released))
}

func run(api *client, prefix string, released bool) error {
	receiverURL := "http://" + net.JoinHostPort(os.Getenv("POD_IP"), report.Port) + "/webhook"
	for err := api.setUp(receiverURL); err != nil; err = api.setUp(receiverURL) {
		log.Print("waiting for Ringback: ", err)
		<-time.After(time.Second)
	}
	producers, err := api.producers(prefix, released)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", ":"+report.Port)
	if err != nil {
		return fmt.Errorf("listen: %w", err)
	}
	events := newTally()
	publishing, stop := context.WithCancel(context.Background())
	defer stop()
	var running sync.WaitGroup
	for name, publish := range producers {
		events.addProducer(name)
		running.Go(func() { produce(publishing, name, publish, events) })
	}

	mux := http.NewServeMux()
	mux.HandleFunc("POST /webhook", func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		events.received(string(body))
	})
	mux.HandleFunc("GET /report", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(events.report()) // The test notices a broken response.
	})
	mux.HandleFunc("GET /stop", func(http.ResponseWriter, *http.Request) {
		stop()
		running.Wait()
	})
	mux.HandleFunc("GET /history", func(w http.ResponseWriter, r *http.Request) {
		count, err := api.countDelivered(r.Context())
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprint(w, count)
	})
	return http.Serve(listener, mux)
}

// produce publishes one event after another until ctx ends. It never repeats a call that has failed.
func produce(ctx context.Context, name string, publish publisher, events *tally) {
	for n := 0; ctx.Err() == nil; n++ {
		body, began := fmt.Sprintf(`{"producer":%q,"n":%d}`, name, n), time.Now()
		call, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
		err := publish(call, body)
		cancel()
		events.published(name, body, began, err)
		<-time.After(interval)
	}
}
