package compat

import (
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestKeepAdded(t *testing.T) {
	stored := &pb.Tenant{Name: "old", PublishQuota: 5, StorageQuota: 100}
	for name, c := range map[string]struct {
		updated, want *pb.Tenant
		named         []string
	}{
		"only an added field is kept": {&pb.Tenant{Name: "new"}, &pb.Tenant{Name: "new", StorageQuota: 100}, nil},
		"a given value wins":          {&pb.Tenant{StorageQuota: 7}, &pb.Tenant{StorageQuota: 7}, nil},
		"a named field stays empty":   {&pb.Tenant{}, &pb.Tenant{}, []string{"storage_quota"}},
	} {
		KeepAdded(c.updated, stored, c.named)
		require.True(t, proto.Equal(c.want, c.updated), "%s: got %v", name, c.updated)
	}
}

func TestANestedFieldIsKeptWithoutItsSiblings(t *testing.T) {
	stored := &pb.Endpoint{Policy: &pb.Policy{Ordered: new(true), Jitter: new(0.5)}}
	policy := stored.ProtoReflect().Descriptor().Fields().ByName("policy")
	path := Path{policy, policy.Message().Fields().ByName("ordered")}
	require.Equal(t, "policy.ordered", path.String())

	updated := &pb.Endpoint{}
	keep(updated.ProtoReflect(), (&pb.Endpoint{Policy: &pb.Policy{}}).ProtoReflect(), path)
	require.Nil(t, updated.GetPolicy())
	keep(updated.ProtoReflect(), stored.ProtoReflect(), path)
	require.True(t, proto.Equal(&pb.Policy{Ordered: new(true)}, updated.GetPolicy()))
}
