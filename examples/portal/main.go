// Command portal serves a page of an imaginary product, which shows one tenant's console in a frame.
// docs/portal.md says how to run it.
package main

import (
	_ "embed"
	"flag"
	"html/template"
	"log"
	"net/http"
	"os"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/client"
	ringback "github.com/ringback-dev/ringback/proto/ringback/v1"
)

//go:embed page.html
var pageHTML string

func main() {
	listen := flag.String("listen", "127.0.0.1:7430", "the address to serve the page on")
	addr := flag.String("addr", "127.0.0.1:7410", "Ringback's gRPC address")
	tenant := flag.String("tenant", "acme", "the customer")
	flag.Parse()

	c, err := client.New(client.Config{Addr: *addr, Key: os.Getenv("RINGBACK_KEY"), Plaintext: true})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", webhooksPage(c, *tenant))
	server := &http.Server{Addr: *listen, Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

// webhooksPage shows the console to anyone who asks. A real product must authenticate the user first, and take the
// tenant from the user's account.
func webhooksPage(c *client.Client, tenant string) http.HandlerFunc {
	page := template.Must(template.New("page").Parse(pageHTML))
	return func(w http.ResponseWriter, r *http.Request) {
		link, err := c.Admin.CreateConsoleLink(r.Context(), &ringback.CreateConsoleLinkRequest{
			TenantId: tenant, Ttl: durationpb.New(time.Minute),
		})
		if err != nil {
			log.Print("create console link: ", err)
			http.Error(w, "The webhook settings are unavailable. Try again later.", http.StatusBadGateway)
			return
		}
		w.Header().Set("Cache-Control", "no-store") // The link is a credential.
		if err := page.Execute(w, link.GetUrl()); err != nil {
			log.Print("write page: ", err)
		}
	}
}
