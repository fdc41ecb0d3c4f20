package svix

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	svix "github.com/svix/svix-webhooks/go"
	"github.com/svix/svix-webhooks/go/models"

	"github.com/ringback-dev/ringback/test/harness"
)

func idsOf[T any](items []T, id func(T) string) []string {
	var ids []string
	for _, item := range items {
		ids = append(ids, id(item))
	}
	return ids
}

type page struct {
	Data []struct {
		ID string
	}
	Done                   bool
	Iterator, PrevIterator *string
}

func readPage(t *testing.T, sys *harness.System, target string) (p page, ids []string) {
	t.Helper()
	response := sys.Admin.REST(t, "GET", target, "")
	require.Equal(t, 200, response.Status, "%s", response.Body)
	require.NoError(t, json.Unmarshal(response.Body, &p))
	require.NotNil(t, p.Data)
	for _, item := range p.Data {
		ids = append(ids, item.ID)
	}
	return p, ids
}

// requirePages reads a list of five items forwards and backwards. list must end in "?" or "&".
func requirePages(t *testing.T, sys *harness.System, list string, want []string) {
	t.Helper()
	iterator := ""
	step := func(wantIDs []string, done bool) page {
		t.Helper()
		p, ids := readPage(t, sys, list+"limit=2&iterator="+iterator)
		require.Equal(t, wantIDs, ids, list)
		require.Equal(t, done, p.Done, list)
		return p
	}
	iterator = *step(want[:2], false).Iterator
	iterator = *step(want[2:4], false).Iterator
	last := step(want[4:], true)
	require.Equal(t, want[4], *last.Iterator)
	iterator = *last.Iterator
	require.Nil(t, step(nil, true).Iterator)
	iterator = *last.PrevIterator
	iterator = *step(want[2:4], false).PrevIterator
	require.Equal(t, "-"+want[0], *step(want[:2], true).PrevIterator)
}

func pagingInBothDirections(t *testing.T, sys *harness.System) {
	a, url := newApp(t, sys), harness.NewReceiver(t).URL
	var endpoints, messages []string
	for range 5 {
		endpoints = append(endpoints, a.endpoint(models.EndpointIn{Url: url}))
	}
	for range 5 {
		messages = append(messages, a.send(models.MessageIn{}))
		a.awaitAttempts(messages[len(messages)-1], 5)
	}
	requirePages(t, sys, a.path+"/endpoint?order=ascending&", endpoints)
	slices.Reverse(endpoints)
	slices.Reverse(messages)
	requirePages(t, sys, a.path+"/endpoint?", endpoints)
	requirePages(t, sys, a.path+"/msg?", messages)
	requirePages(t, sys, a.path+"/endpoint/"+endpoints[2]+"/msg?", messages)
	requirePages(t, sys, a.path+"/msg/"+messages[0]+"/endpoint?", endpoints)
	for _, list := range []string{"/attempt/msg/" + messages[0] + "?", "/attempt/endpoint/" + endpoints[0] + "?"} {
		_, attempts := readPage(t, sys, a.path+list)
		requirePages(t, sys, a.path+list, attempts)
	}

	later := newApp(t, sys)
	_, before := readPage(t, sys, "/api/v1/app?limit=250&iterator=-"+later.id)
	require.Contains(t, before, a.id)
	require.True(t, slices.IsSorted(before))
	_, descending := readPage(t, sys, "/api/v1/app?limit=250&order=descending")
	require.Less(t, slices.Index(descending, later.id), slices.Index(descending, a.id))
}

func messageFilters(t *testing.T, sys *harness.System) {
	a := newApp(t, sys)
	ids := []string{
		a.send(models.MessageIn{EventType: "a", Channels: []string{"eu"}}),
		a.send(models.MessageIn{EventType: "b"}),
		a.send(models.MessageIn{EventType: "c", Channels: []string{"us", "eu"}}),
	}
	listed := func(options svix.MessageListOptions) []string {
		return idsOf(must(a.Message.List(t.Context(), a.id, &options))(t).Data,
			func(m models.MessageOut) string { return m.Id })
	}
	soon := new(time.Now().Add(time.Minute))
	require.Equal(t, []string{ids[2], ids[0]}, listed(svix.MessageListOptions{Channel: new("eu"), Before: soon}))
	require.Equal(t, []string{ids[1], ids[0]}, listed(svix.MessageListOptions{EventTypes: &[]string{"a", "b"}}))
	require.Equal(t, ids[1:2], listed(svix.MessageListOptions{EventTypes: &[]string{"b"}}))
	require.Empty(t, listed(svix.MessageListOptions{After: soon}))
	_, repeated := readPage(t, sys, a.path+"/msg?event_types=a&event_types=c&tag=ignored")
	require.Equal(t, []string{ids[2], ids[0]}, repeated)
}
