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

// Bearer is the credentials of the admin key, a generated secret or a token.
func Bearer(secret string) Credentials { return Credentials("Bearer " + secret) }

// Basic is the credentials of a key's id and secret.
func Basic(id, secret string) Credentials {
	return Credentials("Basic " + base64.StdEncoding.EncodeToString([]byte(id+":"+secret)))
}

// A Client makes every RPC, and REST calls, with one set of credentials. RPCs take turns among the replicas, and wait
// for one to listen.
type Client struct {
	pb.IngestServiceClient
	pb.AdminServiceClient
	pb.HookServiceClient
	pb.QueryServiceClient
	pb.CallbackServiceClient

	Credentials Credentials
	// IngestConn and QueryConn add the credentials to calls by name.
	IngestConn, QueryConn grpc.ClientConnInterface

	system *System
	url    string
}

// Client calls with any credentials.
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

// At is a client with the same credentials whose RPCs all go to one process, or whose REST calls do if that is a
// gateway. The options can add TLS.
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

// A Response is an HTTP answer, read to its end.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
}

// REST makes one HTTP call to the gateway. The headers are names and values in turn; there is no Content-Type unless
// they give one.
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

// RequireCode requires that an RPC failed with this code, and a message that has each of the words.
func RequireCode(t testing.TB, err error, code codes.Code, words ...string) {
	t.Helper()
	require.Equal(t, code.String(), status.Code(err).String(), "the error was: %v", err)
	for _, word := range words {
		require.Contains(t, status.Convert(err).Message(), word)
	}
}

// Dial connects to gRPC replicas, without TLS unless the options add it, and is quick to notice a restart.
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
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.5, MaxDelay: 200 * time.Millisecond},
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

// authorized adds credentials to every call, and a deadline to a unary one that has none.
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
	return a.conn.Invoke(a.sign(ctx), method, in, out, options...)
}

func (a authorized) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	return a.conn.NewStream(a.sign(ctx), desc, method, options...)
}

func (a authorized) sign(ctx context.Context) context.Context {
	if a.credentials == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, "authorization", string(a.credentials))
}
