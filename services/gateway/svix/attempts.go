package svix

import (
	"cmp"
	"net/http"
	"time"

	"github.com/ringback-dev/ringback/internal/api/paging"
	"github.com/ringback-dev/ringback/internal/id"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

type attemptOut struct {
	ID                 string    `json:"id"`
	MessageID          string    `json:"msgId"`
	EndpointID         string    `json:"endpointId"`
	URL                string    `json:"url"`
	Response           string    `json:"response"`
	ResponseStatusCode int       `json:"responseStatusCode"`
	ResponseDurationMs int64     `json:"responseDurationMs"`
	TriggerType        int       `json:"triggerType"` // 0 is scheduled, and 1 is manual.
	Timestamp          time.Time `json:"timestamp"`
	state
}

func attemptID(a *pb.Attempt) string { return attemptPrefix.from(id.Attempt, a.GetId()) }

func showAttempt(a *pb.Attempt, withContent bool) *attemptOut {
	out := &attemptOut{
		ID: attemptID(a), MessageID: messagePrefix.from(id.Event, a.GetEventId()), EndpointID: a.GetEndpointId(),
		URL: a.GetUrl(), Response: cmp.Or(string(a.GetResponseBody()), a.GetError().GetMessage()),
		ResponseStatusCode: int(a.GetStatusCode()), ResponseDurationMs: a.GetDuration().AsDuration().Milliseconds(),
		Timestamp: a.GetStartedAt().AsTime(), state: statusFail.state(),
	}
	if a.GetSucceeded() {
		out.state = statusSuccess.state()
	}
	if a.GetTrigger() == pb.Trigger_TRIGGER_MANUAL || a.GetTrigger() == pb.Trigger_TRIGGER_RECOVERY {
		out.TriggerType = 1
	}
	if !withContent {
		out.Response = noPayload
	} else if a.GetResponseErased() {
		out.Response = "EXPUNGED"
	}
	return out
}

// showMatchingAttempt returns the function that converts the attempts of a list.
func (c *call) showMatchingAttempt(f filters) func(*pb.Attempt) (*attemptOut, error) {
	return func(a *pb.Attempt) (*attemptOut, error) {
		out := showAttempt(a, f.withContent)
		if !f.matchesStatus(out.state) || !f.matchesTime(out.Timestamp) ||
			f.codeClass != nil && *f.codeClass != out.ResponseStatusCode/100*100 {
			return nil, nil
		}
		if !f.selectsEvents() {
			return out, nil
		}
		event, err := c.matchingEvent(a.GetEventId(), f)
		if event == nil {
			return nil, err
		}
		return out, nil
	}
}

func (c *call) listEndpointAttempts() (response, error) {
	p, positionErr := c.position(true)
	f, filtersErr := c.filters()
	after, afterErr := p.nativeAfter(attemptPrefix, id.Attempt, nil)
	if err := cmp.Or(positionErr, filtersErr, afterErr); err != nil {
		return response{}, err
	}
	request := &pb.ListEndpointAttemptsRequest{
		TenantId: c.tenant.GetId(), Id: c.endpoint.GetId(), From: f.from, Until: f.until,
		StartAfter: after, OldestFirst: !p.descending, PageSize: p.pageSize(),
	}
	if f.status != nil {
		request.Succeeded = new(messageStatus(*f.status) == statusSuccess)
	}
	attempts := paging.All(c.ctx, c.query.ListEndpointAttempts, request, (*pb.ListEndpointAttemptsResponse).GetAttempts)
	return list(p, attempts, attemptID, c.showMatchingAttempt(f))
}

// attemptsOfMessage returns all attempts of c.event, or only those at c.endpoint if that is set.
func (c *call) attemptsOfMessage() ([]*pb.Attempt, error) {
	deliveries, err := c.deliveriesOfMessage()
	if err != nil {
		return nil, err
	}
	var all []*pb.Attempt
	for _, d := range deliveries {
		if d.GetAttemptCount() == 1 {
			all = append(all, d.GetLastAttempt())
		} else if d.GetAttemptCount() > 1 {
			request := &pb.ListAttemptsRequest{TenantId: c.tenant.GetId(), Id: d.GetId(), PageSize: nativePageSize}
			some, err := paging.Collect(paging.All(c.ctx, c.query.ListAttempts, request, (*pb.ListAttemptsResponse).GetAttempts))
			if err != nil {
				return nil, err
			}
			all = append(all, some...)
		}
	}
	return all, nil
}

// listMessageAttempts serves three routes. An endpoint can be named in the path or in the query.
func (c *call) listMessageAttempts() (response, error) {
	p, positionErr := c.position(true)
	f, filtersErr := c.filters()
	endpoint, endpointErr := c.textParam("endpoint_id")
	if err := cmp.Or(positionErr, filtersErr, endpointErr); err != nil {
		return response{}, err
	}
	if name := cmp.Or(c.r.PathValue("endpoint"), endpoint); name != "" {
		if err := c.findEndpointByName(name); err != nil {
			return response{}, err
		}
	}
	attempts, err := c.attemptsOfMessage()
	if err != nil {
		return response{}, err
	}
	return list(p, sorted(p, attempts, attemptID), attemptID, c.showMatchingAttempt(f))
}

func (c *call) findAttempt() (*pb.Attempt, error) {
	attempts, err := c.attemptsOfMessage()
	if err != nil {
		return nil, err
	}
	for _, a := range attempts {
		if attemptID(a) == c.r.PathValue("attempt") {
			return a, nil
		}
	}
	return nil, notFound("attempt", c.r.PathValue("attempt"))
}

func (c *call) getAttempt() (response, error) {
	a, err := c.findAttempt()
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, showAttempt(a, true))
}

func (c *call) expungeAttempt() (response, error) {
	a, err := c.findAttempt()
	if err != nil {
		return response{}, err
	}
	_, err = c.ingest.DeleteResponse(c.ctx,
		&pb.DeleteResponseRequest{TenantId: c.tenant.GetId(), Id: a.GetDeliveryId(), AttemptId: a.GetId()})
	return noContent(err)
}
