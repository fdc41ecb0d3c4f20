package ingest

import (
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestApplyMask(t *testing.T) {
	oldPolicy, newPolicy := &pb.Policy{MaxAttempts: new(int32(3))}, &pb.Policy{Jitter: new(0.5)}
	merged := &pb.Policy{MaxAttempts: new(int32(3)), Jitter: new(0.5)}
	stored := &pb.Endpoint{Url: "old", Description: "text", Policy: oldPolicy}
	given := &pb.Endpoint{Url: "new", Policy: newPolicy}
	for name, c := range map[string]struct {
		paths []string
		want  *pb.Endpoint
	}{
		"no mask copies set fields": {nil, &pb.Endpoint{Url: "new", Description: "text", Policy: merged}},
		"a star copies all fields":  {[]string{"*"}, given},
		"an unset field is cleared": {[]string{"description"}, &pb.Endpoint{Url: "old", Policy: oldPolicy}},
		"a message is replaced":     {[]string{"policy"}, &pb.Endpoint{Url: "old", Description: "text", Policy: newPolicy}},
		"a nested JSON name": {
			[]string{"policy.maxAttempts"}, &pb.Endpoint{Url: "old", Description: "text", Policy: &pb.Policy{}},
		},
		"an absent message stays absent": {[]string{"auth.bearer"}, stored},
	} {
		t.Run(name, func(t *testing.T) {
			got := proto.CloneOf(stored)
			require.NoError(t, applyMask(got, given, &fieldmaskpb.FieldMask{Paths: c.paths}))
			require.True(t, proto.Equal(c.want, got), "got %v", got)
		})
	}
}

func TestApplyMaskRejectsUnknownPaths(t *testing.T) {
	for _, path := range []string{"", "colour", "url.host", "policy.colour", "headers.key", "event_types.0"} {
		err := applyMask(&pb.Endpoint{}, &pb.Endpoint{}, &fieldmaskpb.FieldMask{Paths: []string{path}})
		require.True(t, apierr.Is(err, apierr.KindInvalid), "path %q: %v", path, err)
	}
}

func TestChangedFields(t *testing.T) {
	before := &pb.Endpoint{Id: "same", Url: "old", Description: "removed"}
	after := &pb.Endpoint{Id: "same", Url: "new", Policy: &pb.Policy{}}
	require.ElementsMatch(t, []string{"url", "description", "policy"}, changedFields(before, after))
	require.Nil(t, changedFields(before, proto.CloneOf(before)))
}

func TestAStarClearsAnAddedFieldOnlyIfItIsNamed(t *testing.T) {
	tenant := &pb.Tenant{Name: "old", StorageQuota: 100}
	require.NoError(t, applyMask(tenant, (*pb.Tenant)(nil), &fieldmaskpb.FieldMask{Paths: []string{"*"}}))
	require.True(t, proto.Equal(&pb.Tenant{StorageQuota: 100}, tenant), "got %v", tenant)
	require.NoError(t, applyMask(tenant, &pb.Tenant{}, &fieldmaskpb.FieldMask{Paths: []string{"*", "storage_quota"}}))
	require.Zero(t, tenant.GetStorageQuota())
}
