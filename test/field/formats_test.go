package field

import (
	"encoding/json"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

const formType = "application/x-www-form-urlencoded"

func timestampHasSixDigits(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	for nanoseconds, want := range map[int]string{0: "000000", 120_000_000: "120000", 999_999_999: "999999"} {
		at, sent := timestamppb.New(time.Date(2026, 3, 3, 8, 5, 9, nanoseconds, time.UTC)), receiver.Count()
		tenant.Publish(&pb.Event{OccurredAt: at})
		require.Contains(t, string(receiver.Await(sent + 1)[sent].Body), `"timestamp":"2026-03-03T08:05:09.`+want+`Z"`)
	}
}

func orcidTokensAndContentTypes(t *testing.T, sys *harness.System) {
	const jsonType = "application/json;charset=UTF-8"
	key := sys.Tenant(t).Key(pb.Scope_SCOPE_HOOKS)
	member := sys.Client(harness.Basic(key.GetId(), key.GetSecret()))
	response := member.REST(t, "POST", "/oauth/token", "grant_type=client_credentials", "Content-Type", formType)
	require.Equal(t, jsonType, response.Header.Get("Content-Type"))
	var tokens struct {
		Access  string `json:"access_token"`
		Refresh string `json:"refresh_token"`
	}
	require.NoError(t, json.Unmarshal(response.Body, &tokens))
	for _, token := range []string{tokens.Access, tokens.Refresh} {
		require.Regexp(t, `^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$`, token)
	}

	hook := "/0000-0002-1825-0097/webhook/" + url.PathEscape(harness.NewReceiver(t).URL)
	client := sys.Client(harness.Bearer(tokens.Access))
	contentType := func(r harness.Response) string { return r.Header.Get("Content-Type") }
	require.Equal(t, "application/xml;charset=UTF-8", contentType(client.REST(t, "DELETE", hook, "")))
	require.Equal(t, jsonType, contentType(client.REST(t, "DELETE", hook, "", "Accept", "application/json")))
	require.Equal(t, jsonType, contentType(sys.Client("").REST(t, "PUT", hook, "")))
	require.Equal(t, jsonType, contentType(member.REST(t, "POST", "/oauth/token", "", "Content-Type", formType)))
	require.Equal(t, 201, client.REST(t, "PUT", hook, "").Status)
}

func crossrefTrackingID(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Profile: pb.Profile_PROFILE_CROSSREF})
	response := tenant.API.REST(t, "GET", "/notification-callback/exec/createNotificationCallback?notifyEndpoint=e", "")
	var record struct{ InternalTrackingID string }
	require.NoError(t, json.Unmarshal(response.Body, &record), "%s", response.Body)
	require.NotEmpty(t, record.InternalTrackingID)
	require.Equal(t, record.InternalTrackingID, receiver.Await(1)[0].Header.Get("Crossref-Internal-Id"))
}
