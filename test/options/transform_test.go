package options

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func transformReplacesTheEnvelope(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Transform: `{
		"body": {"n": body.n, "of": [type, reference, id, timestamp] + subjects, "size": size(body.?pad.orValue(""))},
		"headers": {"X-Order": body.n, "x-both": "transform"},
		"content_type": "application/vnd.order+json"}`})
	id := send(tenant, &pb.Event{
		Type: "order.paid", Body: []byte(`{"n": 9007199254740993}`), Reference: "r", Subjects: []string{"s"},
		OccurredAt: timestamppb.New(time.Unix(0, 0).Add(time.Hour)),
		Headers:    map[string]string{"X-Both": "event", "X-Event": "kept"},
	})
	request := receiver.Await(1)[0]
	want := `{"n":9007199254740993,"of":["order.paid","r","` + id + `","1970-01-01T01:00:00.000000Z","s"],"size":0}`
	require.Equal(t, want, string(request.Body))
	require.Equal(t, id, request.ID())
	require.Equal(t, "application/vnd.order+json", request.Header.Get("Content-Type"))
	require.Equal(t, "9007199254740993", request.Header.Get("X-Order"))
	require.Equal(t, []string{"transform"}, request.Header.Values("X-Both"))
	require.Equal(t, "kept", request.Header.Get("X-Event"))
	requireSigned(t, endpoint, request)

	preview, err := tenant.API.PreviewRequest(t.Context(), &pb.PreviewRequestRequest{TenantId: tenant.ID, Id: id})
	require.NoError(t, err)
	require.Equal(t, want, string(preview.GetBody()))

	tenant.Send(`{"n": 1, "pad": "` + strings.Repeat("x", 900_000) + `"}`)
	require.Contains(t, string(receiver.Await(2)[1].Body), `"size":900000`)
}

func transformFailureIsRecoverable(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Transform: `{"body": body.titel}`})
	id := tenant.Send(`{"title": "Hello"}`)
	failed := tenant.AwaitState(id, harness.Shelved)
	require.Equal(t, "the transform failed: no such key: titel", failed.GetLastAttempt().GetError().GetMessage())
	require.Zero(t, receiver.Count())

	tenant.Update("e", &pb.Endpoint{Transform: `{"body": body.title}`})
	recoverAll(t, tenant)
	tenant.AwaitState(id, harness.Delivered)
	request := receiver.Await(1)[0]
	require.Equal(t, id, request.ID())
	require.Equal(t, "Hello", string(request.Body))
	require.Equal(t, "text/plain; charset=utf-8", request.Header.Get("Content-Type"))
}

func transformCannotSetOwnedHeaders(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{
		Id: "e", Url: receiver.URL, Headers: map[string]string{"X-Api-Key": "k"},
		Signature: &pb.Signature{Header: "X-Signature", Secret: "s"},
		Transform: `{"body": 1, "headers": {body.name: body.value}}`,
	})
	for _, name := range []string{
		"Host", "content-length", "Transfer-Encoding", "Content-Type", "Authorization", "x-api-key", "X-Signature",
		"Webhook-Signature", "a b",
	} {
		_, err := tenant.API.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
			TenantId: tenant.ID, Id: "e", Endpoint: &pb.Endpoint{Transform: `{"body": 1, "headers": {"` + name + `": "v"}}`},
		})
		harness.RequireCode(t, err, codes.InvalidArgument, "transform: headers")
		tenant.AwaitState(tenant.Send(`{"name": "`+name+`", "value": "v"}`), harness.Shelved)
	}
	tenant.AwaitState(tenant.Send(`{"name": "X-A", "value": "v\r\nHost: other"}`), harness.Shelved)
	require.Zero(t, receiver.Count())
}

func transformSeesOnlyItsSubjectsOfABroadcast(t *testing.T, sys *harness.System) {
	tenant, receiver, own := sys.Tenant(t), harness.NewReceiver(t), rand.Text()
	_, err := sys.Admin.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: &pb.Endpoint{
		Url: receiver.URL, Broadcasts: true, Subjects: []string{own}, Transform: `{"body": subjects}`,
	}})
	require.NoError(t, err)
	_, err = sys.Admin.Publish(t.Context(), &pb.PublishRequest{
		TenantId: "-", Event: &pb.Event{Type: "a", Subjects: []string{"someone-else", own}},
	})
	require.NoError(t, err)
	require.Equal(t, `["`+own+`"]`, string(receiver.Await(1)[0].Body))
}

func transformPreviews(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, EventTypes: []string{"real"}})
	tenant.Endpoint(&pb.Endpoint{Id: "other", Polling: true, EventTypes: []string{"other"}})
	try := func(request *pb.TestTransformRequest) (*pb.TestTransformResponse, error) {
		request.TenantId, request.Id = tenant.ID, "e"
		return tenant.API.TestTransform(t.Context(), request)
	}

	result := &pb.TestTransformResponse{}
	tenant.API.REST(t, "POST", tenant.Path+"/endpoints/e:testTransform",
		`{"transform": "{'body': [type, body.a], 'headers': {'X': 'y'}}", "type": "t", "body": {"a": 1.5}}`).Decode(t, result)
	require.Equal(t, `["t",1.5]`, string(result.GetBody()))
	require.Equal(t, map[string]string{"X": "y"}, result.GetHeaders())

	for source, want := range map[string]string{`{"body": body.a}`: "no such key: a", `{"body": `: "Syntax error"} {
		result, err := try(&pb.TestTransformRequest{Transform: source})
		require.NoError(t, err)
		require.Contains(t, result.GetError(), want)
	}
	require.Zero(t, receiver.Count())

	id := send(tenant, &pb.Event{Type: "real", Body: []byte(`{"a": "from the event"}`)})
	result, err := try(&pb.TestTransformRequest{Transform: `{"body": body.a}`, DeliveryId: id})
	require.NoError(t, err)
	require.Equal(t, "from the event", string(result.GetBody()))
	_, err = try(&pb.TestTransformRequest{Transform: `{"body": 1}`, DeliveryId: send(tenant, &pb.Event{Type: "other"})})
	harness.RequireCode(t, err, codes.InvalidArgument, "another endpoint")
}

// transformRecipes checks each recipe's requests against the format and the limits that its receiver documents.
func transformRecipes(t *testing.T, sys *harness.System) {
	const small = "{\"id\":12345678901234567890123,\"note\":\"<!channel> ```\"}"
	large := `{"text":"` + strings.Repeat("é", 400_000) + `"}`
	// run returns the requests for a small and a large event, and decodes the second into largeBody.
	run := func(recipe string, smallBody, largeBody any) []harness.Request {
		source, err := os.ReadFile("../../examples/transforms/" + recipe + ".cel")
		require.NoError(t, err)
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
		tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Transform: string(source)})
		for _, event := range []*pb.Event{
			{Type: "invoice.paid", Body: []byte(small), Subjects: []string{"inv-1"}},
			{Type: strings.Repeat("t", 200), Body: []byte(large)},
		} {
			attempt := tenant.AwaitAttempts(send(tenant, event), 1)[0]
			require.True(t, attempt.GetSucceeded(), "%s: %v", recipe, attempt.GetError())
		}
		requests := receiver.Requests()
		require.NoError(t, json.Unmarshal(requests[0].Body, smallBody))
		require.NoError(t, json.Unmarshal(requests[1].Body, largeBody))
		return requests
	}

	var slack, largeSlack struct {
		Text   string
		Blocks []struct{ Text struct{ Type, Text string } }
	}
	run("slack", &slack, &largeSlack)
	require.Equal(t, "invoice.paid", slack.Text)
	require.Equal(t, "plain_text", slack.Blocks[1].Text.Type)
	require.Equal(t, small, slack.Blocks[1].Text.Text)
	require.Equal(t, 150, utf8.RuneCountInString(largeSlack.Blocks[0].Text.Text))
	require.Equal(t, 3000, utf8.RuneCountInString(largeSlack.Blocks[1].Text.Text))

	var discord, largeDiscord struct {
		Embeds []struct {
			Title, Description string
			Timestamp          time.Time
		}
	}
	requests := run("discord", &discord, &largeDiscord)
	require.Contains(t, string(requests[0].Body), `"allowed_mentions":{"parse":[]}`)
	require.Equal(t, "invoice.paid", discord.Embeds[0].Title)
	require.JSONEq(t, small, strings.TrimSuffix(strings.TrimPrefix(discord.Embeds[0].Description, "```json"), "```"))
	require.Equal(t, 6, strings.Count(discord.Embeds[0].Description, "`"))
	require.LessOrEqual(t, utf8.RuneCountInString(largeDiscord.Embeds[0].Description), 4096)

	var teams, largeTeams struct {
		Type        string
		Attachments []struct {
			ContentType string
			Content     struct {
				Type string
				Body []struct{ Inlines []struct{ Text string } }
			}
		}
	}
	requests = run("teams", &teams, &largeTeams)
	require.Equal(t, "message", teams.Type)
	require.Equal(t, "application/vnd.microsoft.card.adaptive", teams.Attachments[0].ContentType)
	require.Equal(t, "AdaptiveCard", teams.Attachments[0].Content.Type)
	require.Equal(t, small, teams.Attachments[0].Content.Body[1].Inlines[0].Text)
	require.Less(t, len(requests[1].Body), 28_000)

	var cloud, largeCloud struct {
		SpecVersion, ID, Source, Type string
		Subject                       *string
		Time                          time.Time
		Data                          json.RawMessage
	}
	requests = run("cloudevents", &cloud, &largeCloud)
	require.Equal(t, "application/cloudevents+json", requests[0].Header.Get("Content-Type"))
	require.Equal(t, []string{"1.0", requests[0].ID(), "invoice.paid", "inv-1", small},
		[]string{cloud.SpecVersion, cloud.ID, cloud.Type, *cloud.Subject, string(cloud.Data)})
	require.NotEmpty(t, cloud.Source)
	require.Nil(t, largeCloud.Subject)
	require.Equal(t, large, string(largeCloud.Data))
}
