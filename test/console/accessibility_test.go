package console_test

import (
	"strings"
	"testing"

	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/proto"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func phoneDarkAndKeyboard(t *testing.T, s site) {
	long := strings.Repeat("unbroken", 7)
	tenant, receiver := s.NamedTenant(t, long), harness.NewReceiver(t, harness.Body(500, long+long))
	tenant.Endpoint(&pb.Endpoint{
		Id: long, Url: receiver.URL + "/" + long, EventTypes: []string{long}, Description: long,
		Policy: harness.Retries(),
	})
	id := tenant.Publish(&pb.Event{Type: long, Reference: long, Body: []byte(`"` + long + long + `"`)}).GetDeliveryIds()[0]
	eventID := tenant.AwaitState(id, harness.Expired).GetEventId()
	b := s.visit(t, tenant)

	t.Log("The keyboard alone leads past the navigation to the search.")
	require.NoError(t, b.page.Keyboard.Type(input.Tab))
	require.Equal(t, "Skip to the content", b.text(":focus-visible"))
	require.NoError(t, b.page.Keyboard.Type(input.Enter, input.Tab))
	require.NoError(t, b.page.InsertText(id))
	b.enter()
	b.awaitText("main", id, "500 Internal Server Error")

	t.Log("The colours follow the system's.")
	brightness := func(scheme, property string) int {
		features := []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
		require.NoError(t, proto.EmulationSetEmulatedMedia{Features: features}.Call(b.page))
		return b.eval(`(property) => Number(getComputedStyle(document.body)[property].match(/\d+/g)[1])`, property).Int()
	}
	require.Greater(t, brightness("light", "backgroundColor"), brightness("light", "color")+150)
	require.Greater(t, brightness("dark", "color"), brightness("dark", "backgroundColor")+150)

	t.Log("No page is wider than a small phone, every field has a label, and nothing comes from elsewhere.")
	b.resize(360, 740)
	for _, url := range []string{
		s.URL, s.page("endpoints", long, ""), s.page("endpoint", long, long), s.page("endpoint/edit", long, long),
		s.page("deliveries", long, ""), s.page("delivery", long, id), s.page("events", long, ""),
		s.page("event", long, eventID), s.page("endpoint/attempts", long, long), s.page("catalogue", long, ""),
	} {
		b.open(url)
		require.Empty(t, b.eval(`() => [
			...[...document.querySelectorAll("body *")].filter((e) => e.getBoundingClientRect().right > innerWidth),
			...[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
				.filter((f) => !f.labels.length && !f.ariaLabel),
			...performance.getEntriesByType("resource").filter((r) => !r.name.startsWith(location.origin + "/")),
		].map((fault) => fault.outerHTML ?? fault.name).join("\n")`).Str(), url)
	}
}
