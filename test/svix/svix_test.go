// Package svix tests the Svix-compatible API with Svix's own client libraries. Every client is given the URL of the
// system under test, so none calls another server.
package svix

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"

	"github.com/ringback-dev/ringback/test/harness"
)

func TestSvix(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		sys.RunSubtests(t,
			applications, uidsNeverShadowIDs, applicationInTheBody, eventTypes,
			endpoints, nativeSettingsStay, secrets, headers, examples,
			messages, rawAndLargePayloads, channelsAndTypes, eventIDsAreUnique,
			attempts, resendToAnUnmatchedEndpoint, disabledEndpoints, recoverFailures, retryDelays,
			pagingInBothDirections, messageFilters, repeatedRequests, repeatedMessages,
			portalTokens, readOnlyAndExpiringTokens, featureFlags, errorFormats, otherRoutes,
			javaScriptClients,
		)
	}, harness.Replicas(harness.Ingest, 2))
}

// object is the type of a payload in the Go client.
type object = map[string]any

// must returns a function that yields a call's result, or fails the test with its error.
func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		require.NoError(t, err)
		return value
	}
}

// statusOf returns the HTTP status of a call that failed, or 0 if it succeeded.
func statusOf[T any](_ T, err error) int {
	if failure, ok := errors.AsType[*svix.Error](err); ok {
		return failure.Status()
	}
	if err != nil {
		return -1
	}
	return 0
}

func unique(prefix string) string { return prefix + "-" + rand.Text()[:10] }

func newClient(t *testing.T, sys *harness.System, token string) *svix.Svix {
	t.Helper()
	server := must(url.Parse(sys.URL))(t)
	return must(svix.New(token, &svix.SvixOptions{ServerUrl: server, HTTPClient: harness.HTTPClient()}))(t)
}

// An app is an application that was created for one test, with a client that has the admin key.
type app struct {
	*svix.Svix
	id, path string
	t        *testing.T
	sys      *harness.System
}

func newApp(t *testing.T, sys *harness.System) app {
	t.Helper()
	client := newClient(t, sys, sys.AdminKey)
	created := must(client.Application.Create(t.Context(), models.ApplicationIn{Name: t.Name()}, nil))(t)
	return app{client, created.Id, "/api/v1/app/" + created.Id, t, sys}
}

// native returns the application as a tenant of the gRPC API.
func (a app) native() *harness.Tenant { return a.sys.ExistingTenant(a.t, a.id, a.sys.AdminKey) }

func (a app) endpoint(in models.EndpointIn) string {
	a.t.Helper()
	return must(a.Endpoint.Create(a.t.Context(), a.id, in, nil))(a.t).Id
}

func (a app) eventType() string {
	a.t.Helper()
	return must(a.EventType.Create(a.t.Context(), models.EventTypeIn{Name: unique("type")}, nil))(a.t).Name
}

// send creates a message, with a type and a payload unless it has its own.
func (a app) send(in models.MessageIn) string {
	a.t.Helper()
	if in.Payload == nil {
		in.Payload = object{"total": 12.0}
	}
	in.EventType = cmp.Or(in.EventType, "invoice.paid")
	return must(a.Message.Create(a.t.Context(), a.id, in, nil))(a.t).Id
}

// awaitStatus waits until a message has a status at its first endpoint.
func (a app) awaitStatus(message string, want models.MessageStatus) (found models.MessageEndpointOut) {
	a.t.Helper()
	harness.Await(a.t, func() bool {
		page := must(a.MessageAttempt.ListAttemptedDestinations(a.t.Context(), a.id, message, nil))(a.t)
		if len(page.Data) == 0 {
			return false
		}
		found = page.Data[0]
		return found.Status == want
	}, "%s never had the status %d", message, want)
	return found
}

func (a app) awaitAttempts(message string, n int) (found []models.MessageAttemptOut) {
	a.t.Helper()
	harness.Await(a.t, func() bool {
		found = must(a.MessageAttempt.ListByMsg(a.t.Context(), a.id, message, nil))(a.t).Data
		return len(found) >= n
	}, "%s never had %d attempts", message, n)
	require.Len(a.t, found, n)
	return found
}

// verify checks a request's signature with the client's own verifier.
func verify(t *testing.T, secret string, request harness.Request) error {
	t.Helper()
	return must(svix.NewWebhook(secret))(t).Verify(request.Body, request.Header)
}

// decoded requires a status, and returns the response's JSON body.
func decoded(t *testing.T, response harness.Response, status int) (body object) {
	t.Helper()
	require.Equal(t, status, response.Status, "%s", response.Body)
	require.NoError(t, json.Unmarshal(response.Body, &body), "%s", response.Body)
	return body
}
