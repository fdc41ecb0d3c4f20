package console_test

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/go-rod/rod"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// site is the system and the browser that the subtests share. Each subtest uses its own tenants.
type site struct {
	*harness.System
	browser *rod.Browser
}

func TestConsole(t *testing.T) {
	s := site{harness.Up(t, harness.WithRedis()), startBrowser(t)}
	for name, description := range map[string]string{
		"invoice.paid": "An invoice was paid in full", "invoice.sent": "An invoice went out",
	} {
		_, err := s.Admin.PutEventType(t.Context(), &pb.PutEventTypeRequest{
			Name: name, EventType: &pb.EventType{Description: description},
		})
		require.NoError(t, err)
	}
	t.Run("in parallel", func(t *testing.T) { parallelSubtests(t, s) })
	t.Run("without the history", func(t *testing.T) { withoutHistory(t, s) })
	t.Run("behind a proxy", func(t *testing.T) { behindAProxy(t, s) })
}

func parallelSubtests(t *testing.T, s site) {
	for name, test := range map[string]func(*testing.T, site){
		"from sign-in to a fixed delivery": fromSignInToSuccess,
		"overview":                         overview,
		"endpoint actions":                 endpointActions,
		"editing keeps the rest":           editKeepsOtherFields,
		"search, filter and page":          searchFilterAndPage,
		"recover from an outage":           recoverFromAnOutage,
		"find a lost event":                findALostEvent,
		"both sides of an attempt":         bothSidesOfAnAttempt,
		"tenants by name, worst first":     tenantsByName,
		"warnings and unsubscribed types":  warningsAndUnsubscribedTypes,
		"transform editor":                 transformEditor,
		"delivery options":                 deliveryOptions,
		"the catalogue":                    cataloguePage,
		"follow live":                      followLive,
		"phone, dark and keyboard":         phoneDarkAndKeyboard,
		"scripts stay text":                scriptsAreEscaped,
		"a link opens one tenant":          linkOpensOneTenant,
		"a read-only link":                 readOnlyLink,
		"a client certificate":             clientCertificate,
		"an additional signature":          additionalSignature,
		"metadata":                         operatorEditsMetadata,
		"a paused svix endpoint":           recoverAPausedSvixEndpoint,
		"direction controls are isolated":  directionControlsAreIsolated,
		"forged forms":                     forgedForms,
		"links and sessions end":           linksAndSessionsExpire,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, s)
		})
	}
}

// link creates a console link through the API, as a producer does.
func link(t *testing.T, tenant *harness.Tenant, request string) string {
	t.Helper()
	made := &pb.ConsoleLink{}
	tenant.API.REST(t, http.MethodPost, tenant.Path+"/console-links", request).Decode(t, made)
	return made.GetUrl()
}

// visit opens a new tab and signs in with a console link for the tenant.
func (s site) visit(t *testing.T, tenant *harness.Tenant) *tab {
	t.Helper()
	b := newTab(t, s.browser)
	require.Equal(t, http.StatusOK, b.open(link(t, tenant, "{}")))
	return b
}

// page returns the URL of the console page for one of a tenant's resources.
func (s site) page(name, tenant, id string) string {
	return s.URL + "/console/" + name + "?" + url.Values{"tenant": {tenant}, "id": {id}}.Encode()
}

func getEndpoint(t *testing.T, tenant *harness.Tenant, id string) *pb.Endpoint {
	t.Helper()
	e, err := tenant.API.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: tenant.ID, Id: id})
	require.NoError(t, err)
	return e
}
