package publish

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestFilterErrorsTakeNoMoreSpaceThanTheMissingTargetsWould(t *testing.T) {
	endpoint := &registry.Endpoint{UID: 1, Tenant: 2, Spec: &pb.Endpoint{Id: strings.Repeat("e", 128)}}
	failure := registry.FilterError{Endpoint: endpoint, Err: errors.New(strings.Repeat("€", 500))}
	target := &storedpb.Target{Index: 1000, EndpointId: strings.Repeat("e", 64), Endpoint: 1}
	for targets, want := range map[int]int{0: 1000, 5000: 1000, 9990: 2, maxFanOut: 0, maxFanOut + 1: 0} {
		stored := storedFilterErrors(slices.Repeat([]registry.FilterError{failure}, 2000), targets)
		require.Len(t, stored, want)
		missing := &storedpb.Event{Targets: slices.Repeat([]*storedpb.Target{target}, max(maxFanOut-targets, 0))}
		require.LessOrEqual(t, proto.Size(&storedpb.Event{FilterErrors: stored}), proto.Size(missing))
	}
	require.True(t, utf8.ValidString(FilterErrorMessage(failure.Err)))
}
