package svix

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func attempts(t *testing.T, sys *harness.System) {
	a, ctx := newApp(t, sys), t.Context()
	receiver := harness.NewReceiver(t, harness.Body(410, "gone"), harness.Body(200, "thanks"))
	endpoint := a.endpoint(models.EndpointIn{Url: receiver.URL + "/in", Uid: new("crm")})
	a.native().Update(endpoint, &pb.Endpoint{Policy: harness.Retries(time.Hour)})
	message := a.send(models.MessageIn{Channels: []string{"eu"}})
	require.NotNil(t, a.awaitStatus(message, models.MESSAGESTATUS_SENDING).NextAttempt, "a 410 is retried")
	require.Equal(t, &models.EndpointStats{Fail: 1, Sending: 1}, must(a.Endpoint.GetStats(ctx, a.id, "crm", nil))(t))

	must(a.MessageAttempt.Resend(ctx, a.id, message, "crm", nil))(t)
	require.Nil(t, a.awaitStatus(message, models.MESSAGESTATUS_SUCCESS).NextAttempt)
	require.Equal(t, message, receiver.Await(2)[1].Header.Get("svix-id"))
	both := a.awaitAttempts(message, 2)
	manual, failed := both[0], both[1]
	require.Regexp(t, `^atmpt_\w{27}$`, failed.Id)
	require.Equal(t, models.MessageAttemptOut{
		Id: failed.Id, Timestamp: failed.Timestamp, ResponseDurationMs: failed.ResponseDurationMs, MsgId: message,
		EndpointId: endpoint, Url: receiver.URL + "/in", Response: "gone", ResponseStatusCode: 410,
		Status: models.MESSAGESTATUS_FAIL, StatusText: "fail",
	}, failed)
	require.EqualValues(t, 1, manual.TriggerType)
	require.Equal(t, &failed, must(a.MessageAttempt.Get(ctx, a.id, message, failed.Id, nil))(t))

	type options = svix.MessageAttemptListByEndpointOptions
	for _, c := range []struct {
		options options
		want    []models.MessageAttemptOut
	}{
		{options{}, both},
		{options{Status: new(models.MESSAGESTATUS_SUCCESS)}, both[:1]},
		{options{Status: new(models.MESSAGESTATUS_PENDING)}, both[:0]},
		{options{StatusCodeClass: new(models.STATUSCODECLASS_CODE4XX)}, both[1:]},
		{options{Channel: new("eu"), EventTypes: &[]string{"x", "invoice.paid"}}, both},
		{options{Channel: new("us")}, both[:0]},
		{options{Iterator: &manual.Id}, both[1:]},
		{options{Iterator: new("-" + failed.Id)}, both[:1]},
		{options{After: new(time.Now().Add(time.Hour))}, both[:0]},
	} {
		o := c.options
		require.Equal(t, c.want, must(a.MessageAttempt.ListByEndpoint(ctx, a.id, "crm", &o))(t).Data, "%+v", o)
		require.Equal(t, c.want, must(a.MessageAttempt.ListByMsg(ctx, a.id, message, &svix.MessageAttemptListByMsgOptions{
			Status: o.Status, StatusCodeClass: o.StatusCodeClass, Channel: o.Channel, EventTypes: o.EventTypes,
			Iterator: o.Iterator, After: o.After, EndpointId: new("crm"),
		}))(t).Data, "%+v", o)
	}
	for _, path := range []string{"/attempt", "/endpoint/crm/attempt"} {
		page := decoded(t, sys.Admin.REST(t, "GET", a.path+"/msg/"+message+path+"?status=2&with_content=false", ""), 200)
		require.Len(t, page["data"], 1)
		require.Subset(t, page["data"].([]any)[0], object{"id": failed.Id, "response": "{}"})
	}

	require.NoError(t, a.MessageAttempt.ExpungeContent(ctx, a.id, message, failed.Id))
	failed.Response = "EXPUNGED"
	require.Equal(t, []models.MessageAttemptOut{manual, failed}, a.awaitAttempts(message, 2))
	require.Equal(t, &models.EndpointStats{Fail: 1, Success: 1}, must(a.Endpoint.GetStats(ctx, a.id, "crm", nil))(t))
	earlier := &svix.EndpointGetStatsOptions{Until: new(time.Now().Add(-time.Hour))}
	require.Equal(t, &models.EndpointStats{}, must(a.Endpoint.GetStats(ctx, a.id, "crm", earlier))(t))
}

func resendToAnUnmatchedEndpoint(t *testing.T, sys *harness.System) {
	a, receiver := newApp(t, sys), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	message := a.send(models.MessageIn{})
	endpoint := a.endpoint(models.EndpointIn{Url: receiver.URL})
	for _, want := range []models.MessageStatus{models.MESSAGESTATUS_FAIL, models.MESSAGESTATUS_SUCCESS} {
		must(a.MessageAttempt.Resend(t.Context(), a.id, message, endpoint, nil))(t)
		require.Nil(t, a.awaitStatus(message, want).NextAttempt)
	}
	a.awaitAttempts(message, 2)
	require.Equal(t, message, receiver.Await(2)[1].Header.Get("svix-id"))
	listed := must(a.MessageAttempt.ListAttemptedMessages(t.Context(), a.id, endpoint, nil))(t).Data
	require.Len(t, listed, 1)
	require.Equal(t, message, listed[0].Id)
}

func (a app) setDisabled(endpoint string, disabled bool) {
	a.t.Helper()
	must(a.Endpoint.Patch(a.t.Context(), a.id, endpoint, models.EndpointPatch{Disabled: &disabled}))(a.t)
}

func (a app) recoverLastHour(endpoint string) {
	a.t.Helper()
	in := models.RecoverIn{Since: time.Now().Add(-time.Hour)}
	require.EqualValues(a.t, "running", must(a.Endpoint.Recover(a.t.Context(), a.id, endpoint, in, nil))(a.t).Status)
}

func disabledEndpoints(t *testing.T, sys *harness.System) {
	a, release := newApp(t, sys), make(chan struct{})
	receiver := harness.NewReceiver(t, harness.Hold(release, harness.Status(500)), harness.Status(200))
	endpoint := a.endpoint(models.EndpointIn{Url: receiver.URL})
	a.native().Update(endpoint, &pb.Endpoint{Policy: harness.Retries(time.Millisecond)})
	retried := a.send(models.MessageIn{})
	receiver.Await(1)
	a.setDisabled(endpoint, true)
	missed := a.send(models.MessageIn{})
	a.awaitStatus(missed, models.MESSAGESTATUS_CANCELED)
	close(release)
	a.awaitStatus(retried, models.MESSAGESTATUS_CANCELED)
	must(a.MessageAttempt.Resend(t.Context(), a.id, missed, endpoint, nil))(t)

	a.setDisabled(endpoint, false)
	a.awaitStatus(a.send(models.MessageIn{}), models.MESSAGESTATUS_SUCCESS)
	require.Equal(t, 2, receiver.Count())
	require.EqualValues(t, 2, must(a.Endpoint.GetStats(t.Context(), a.id, endpoint, nil))(t).Canceled)
	a.recoverLastHour(endpoint)
	a.awaitStatus(retried, models.MESSAGESTATUS_SUCCESS)
	a.awaitStatus(missed, models.MESSAGESTATUS_SUCCESS)
	require.Equal(t, 4, receiver.Count())
}

func recoverFailures(t *testing.T, sys *harness.System) {
	a := newApp(t, sys)
	receiver := harness.NewReceiver(t, harness.Status(200), harness.Status(500), harness.Status(200))
	endpoint := a.endpoint(models.EndpointIn{Url: receiver.URL})
	a.native().Update(endpoint, &pb.Endpoint{Policy: &pb.Policy{MaxAttempts: new(int32(1))}})
	a.awaitStatus(a.send(models.MessageIn{}), models.MESSAGESTATUS_SUCCESS)
	failed := a.send(models.MessageIn{})
	a.awaitStatus(failed, models.MESSAGESTATUS_FAIL)
	options := &svix.MessageAttemptListAttemptedMessagesOptions{Status: new(models.MESSAGESTATUS_FAIL)}
	listed := must(a.MessageAttempt.ListAttemptedMessages(t.Context(), a.id, endpoint, options))(t).Data
	require.Len(t, listed, 1)
	require.Equal(t, object{"total": 12.0}, listed[0].Payload)

	tooEarly := models.RecoverIn{Since: time.Now().AddDate(0, 0, -15)}
	require.Equal(t, 400, statusOf(a.Endpoint.Recover(t.Context(), a.id, endpoint, tooEarly, nil)))
	a.recoverLastHour(endpoint)
	a.awaitStatus(failed, models.MESSAGESTATUS_SUCCESS)
	require.Equal(t, failed, receiver.Await(3)[2].Header.Get("svix-id"))
	require.Equal(t, 3, receiver.Count())
}

func retryDelays(t *testing.T, sys *harness.System) {
	firstDelay := func(policy *pb.Policy, respond http.HandlerFunc) time.Duration {
		a := newApp(t, sys)
		endpoint := a.endpoint(models.EndpointIn{Url: harness.NewReceiver(t, respond).URL})
		a.native().Update(endpoint, &pb.Endpoint{Policy: policy})
		message := a.send(models.MessageIn{})
		next := a.awaitStatus(message, models.MESSAGESTATUS_SENDING).NextAttempt
		attempt := a.awaitAttempts(message, 1)[0]
		ended := attempt.Timestamp.Add(time.Duration(attempt.ResponseDurationMs) * time.Millisecond)
		return next.Sub(ended).Round(time.Second)
	}
	require.Equal(t, time.Minute, firstDelay(&pb.Policy{Timeout: durationpb.New(50 * time.Millisecond)}, harness.Hang()))
	require.Equal(t, 2*time.Hour,
		firstDelay(harness.Retries(time.Hour, 9*time.Hour), harness.Status(429, "Retry-After", "18000")))
}
