package harness

import (
	"context"
	"encoding/base64"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/resolver"
	"google.golang.org/grpc/resolver/manual"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Credentials are the value of an Authorization header. The empty string sends none.
type Credentials string

// Bearer returns credentials for the admin key, a generated secret or a token.
func Bearer(secret string) Credentials { return Credentials("Bearer " + secret) }

// Basic returns credentials for a key's id and secret.
func Basic(id, secret string) Credentials {
	return Credentials("Basic " + base64.StdEncoding.EncodeToString([]byte(id+":"+secret)))
}

// A Client makes RPCs and REST calls with one set of credentials. RPCs are balanced round-robin over the replicas and
// wait until one is listening.
type Client struct {
	pb.IngestServiceClient
	pb.AdminServiceClient
	pb.HookServiceClient
	pb.QueryServiceClient
	pb.CallbackServiceClient

	Credentials Credentials
	// IngestConn and QueryConn are for invoking RPCs by method name. They add the credentials.
	IngestConn, QueryConn grpc.ClientConnInterface

	system *System
	url    string
}

// Client returns a client that uses the given credentials.
func (s *System) Client(credentials Credentials) *Client { return s.client(s.api, s.URL, credentials) }

func (s *System) client(api *connections, url string, credentials Credentials) *Client {
	ingest, query := authorized{api.ingest, credentials}, authorized{api.query, credentials}
	return &Client{
		IngestServiceClient:   pb.NewIngestServiceClient(ingest),
		AdminServiceClient:    pb.NewAdminServiceClient(ingest),
		HookServiceClient:     pb.NewHookServiceClient(ingest),
		QueryServiceClient:    pb.NewQueryServiceClient(query),
		CallbackServiceClient: pb.NewCallbackServiceClient(query),
		Credentials:           credentials,
		IngestConn:            ingest,
		QueryConn:             query,
		system:                s,
		url:                   url,
	}
}

// At returns a client with the same credentials that sends its RPCs to process p, or its REST calls if p is a gateway.
// The options can add TLS.
func (c *Client) At(t testing.TB, p *Process, options ...grpc.DialOption) *Client {
	t.Helper()
	api, url := c.system.api, c.url
	if p.GRPCAddr != "" {
		conn := Dial(t, []string{p.GRPCAddr}, options...)
		api = &connections{ingest: conn, query: conn}
	}
	if p.HTTPAddr != "" {
		url = "http://" + p.HTTPAddr
	}
	return c.system.client(api, url, c.Credentials)
}

// A Response is an HTTP response with its whole body.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
}

// REST makes one HTTP call to the gateway. headers alternates names and values. No Content-Type is sent unless headers
// has one.
func (c *Client) REST(t testing.TB, method, path, body string, headers ...string) Response {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, c.url+path, strings.NewReader(body))
	require.NoError(t, err)
	if c.Credentials != "" {
		request.Header.Set("Authorization", string(c.Credentials))
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := HTTPClient().Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return Response{Status: response.StatusCode, Header: response.Header, Body: data}
}

// Decode requires the status 200, and reads the JSON body into a message.
func (r Response) Decode(t testing.TB, into proto.Message) {
	t.Helper()
	require.Equal(t, http.StatusOK, r.Status, "%s", r.Body)
	require.NoError(t, protojson.Unmarshal(r.Body, into), "%s", r.Body)
}

// RequireCode requires that an RPC failed with the given code and a message that contains each of the words.
func RequireCode(t testing.TB, err error, code codes.Code, words ...string) {
	t.Helper()
	require.Equal(t, code.String(), status.Code(err).String(), "the error was: %v", err)
	for _, word := range words {
		require.Contains(t, status.Convert(err).Message(), word)
	}
}

// Dial connects to gRPC replicas, without TLS unless the options add it. It reconnects quickly after a restart.
func Dial(t testing.TB, addrs []string, options ...grpc.DialOption) *grpc.ClientConn {
	t.Helper()
	var state resolver.State
	for _, addr := range addrs {
		state.Addresses = append(state.Addresses, resolver.Address{Addr: addr})
	}
	replicas := manual.NewBuilderWithScheme("replicas")
	replicas.InitialState(state)
	conn, err := grpc.NewClient("replicas:///localhost", append([]grpc.DialOption{
		grpc.WithResolvers(replicas),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true), grpc.MaxCallRecvMsgSize(64<<20)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{
				BaseDelay: 20 * time.Millisecond, Multiplier: 1.5, MaxDelay: 200 * time.Millisecond,
			},
			MinConnectTimeout: WaitTimeout,
		}),
	}, options...)...)
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

type connections struct{ ingest, query *grpc.ClientConn }

func connect(t testing.TB, ingest, query []string) *connections {
	t.Helper()
	return &connections{ingest: Dial(t, ingest), query: Dial(t, query)}
}

// authorized is a connection that adds credentials to every call, and a deadline to unary calls that have none.
type authorized struct {
	conn        *grpc.ClientConn
	credentials Credentials
}

func (a authorized) Invoke(ctx context.Context, method string, in, out any, options ...grpc.CallOption) error {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, WaitTimeout)
		defer cancel()
	}
	return a.conn.Invoke(a.withCredentials(ctx), method, in, out, options...)
}

func (a authorized) NewStream(
	ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	return a.conn.NewStream(a.withCredentials(ctx), desc, method, options...)
}

func (a authorized) withCredentials(ctx context.Context) context.Context {
	if a.credentials == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "authorization", string(a.credentials))
}
