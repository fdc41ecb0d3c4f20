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

// A site is the system and the browser that the cases share. Each keeps to tenants of its own.
type site struct {
	*harness.System
	browser *rod.Browser
}

func TestConsole(t *testing.T) {
	s := site{harness.Up(t, harness.WithRedis()), startBrowser(t)}
	for name, description := range map[string]string{"invoice.paid": "An invoice was paid in full", "invoice.sent": "An invoice went out"} {
		_, err := s.Admin.PutEventType(t.Context(), &pb.PutEventTypeRequest{Name: name, EventType: &pb.EventType{Description: description}})
		require.NoError(t, err)
	}
	t.Run("together", func(t *testing.T) { together(t, s) })
	t.Run("without the history", func(t *testing.T) { withoutHistory(t, s) })
	t.Run("behind a proxy", func(t *testing.T) { behindAProxy(t, s) })
}

func together(t *testing.T, s site) {
	for name, test := range map[string]func(*testing.T, site){
		"from sign-in to a mended delivery": fromSignInToSuccess,
		"overview":                          overview,
		"endpoint actions":                  endpointActions,
		"editing keeps the rest":            editingKeepsTheRest,
		"search, filter and page":           searchFilterAndPage,
		"follow live":                       followLive,
		"phone, dark and keyboard":          phoneDarkAndKeyboard,
		"scripts stay text":                 scriptsStayText,
		"a link opens one tenant":           linkOpensOneTenant,
		"a read-only link":                  readOnlyLink,
		"forged forms":                      forgedForms,
		"links and sessions end":            linksAndSessionsEnd,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, s)
		})
	}
}

// link asks the API for one, as a producer does.
func link(t *testing.T, tenant *harness.Tenant, request string) string {
	t.Helper()
	made := &pb.ConsoleLink{}
	tenant.API.REST(t, http.MethodPost, tenant.Path+"/console-links", request).Decode(t, made)
	return made.GetUrl()
}

// visit comes in by a tenant's link.
func (s site) visit(t *testing.T, tenant *harness.Tenant) *tab {
	t.Helper()
	b := newTab(t, s.browser)
	require.Equal(t, http.StatusOK, b.open(link(t, tenant, "{}")))
	return b
}

// page is the address of a page about one thing of a tenant's.
func (s site) page(name, tenant, id string) string {
	return s.URL + "/console/" + name + "?" + url.Values{"tenant": {tenant}, "id": {id}}.Encode()
}

func getEndpoint(t *testing.T, tenant *harness.Tenant, id string) *pb.Endpoint {
	t.Helper()
	e, err := tenant.API.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: tenant.ID, Id: id})
	require.NoError(t, err)
	return e
}
