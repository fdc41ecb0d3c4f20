package console_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// reversedWords returns the words of the page that the browser draws from right to left.
const reversedWords = `() => {
	const reversed = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT)
	while (walker.nextNode()) {
		const node = walker.currentNode, range = document.createRange()
		const boxAt = i => { range.setStart(node, i); range.setEnd(node, i + 1); return range.getBoundingClientRect() }
		for (const word of node.data.matchAll(/[a-zA-Z]{2,}/g)) {
			const first = boxAt(word.index), second = boxAt(word.index + 1)
			if (first.top === second.top && second.left < first.left) reversed.push(word[0])
		}
	}
	return [...new Set(reversed)].join(" ")
}`

func directionControlsAreIsolated(t *testing.T, s site) {
	const text = "\u2069\u202Emirror" // U+2069 ends an isolate, and U+202E reverses what follows.
	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{
		Id: "crm", Url: harness.NewReceiver(t).URL, Description: text, Subjects: []string{text, "other"},
	})
	published := tenant.Publish(&pb.Event{Type: text, Reference: text, Subjects: []string{text, "other"}})
	id := published.GetDeliveryIds()[0]
	tenant.AwaitState(id, harness.Delivered)
	b := s.visit(t, tenant)
	for _, page := range []string{
		s.page("endpoints", tenant.ID, ""), s.page("endpoint", tenant.ID, "crm"), s.page("deliveries", tenant.ID, ""),
		s.page("delivery", tenant.ID, id), s.page("events", tenant.ID, ""), s.page("event", tenant.ID, published.GetId()),
	} {
		b.open(page)
		require.Equal(t, "mirror", b.eval(reversedWords).Str(), page)
	}
}
