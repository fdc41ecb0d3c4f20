package client

import (
	"context"
	"iter"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/paging"
)

// All returns an iterator over the items of every page of a list. list is a List method of [Client.Admin] or
// [Client.Query], and items is the getter of its response's items. Pages are fetched as they are needed, and the
// iterator stops after the first error. It does not modify request.
func All[Request interface {
	proto.Message
	GetPageToken() string
}, Page interface{ GetNextPageToken() string }, Item any](
	ctx context.Context, list func(context.Context, Request, ...grpc.CallOption) (Page, error),
	request Request, items func(Page) []Item,
) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		own := request.ProtoReflect().New().Interface().(Request) // Unlike a clone, this is usable if request is nil.
		proto.Merge(own, request)
		paging.All(ctx, list, own, items)(yield)
	}
}
