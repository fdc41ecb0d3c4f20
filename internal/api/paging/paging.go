// Package paging walks the API's lists, for its clients.
package paging

import (
	"context"
	"iter"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// All yields the items of every page of a list, and ends at the first error. It changes the request's page token.
//
//	pages.All(ctx, admin.ListKeys, &pb.ListKeysRequest{TenantId: "acme"}, (*pb.ListKeysResponse).GetKeys)
func All[Request proto.Message, Page interface{ GetNextPageToken() string }, Item any](
	ctx context.Context, list func(context.Context, Request, ...grpc.CallOption) (Page, error), request Request, items func(Page) []Item,
) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		fields := request.ProtoReflect()
		for {
			page, err := list(ctx, request)
			if err != nil {
				yield(*new(Item), err)
				return
			}
			for _, item := range items(page) {
				if !yield(item, nil) {
					return
				}
			}
			if page.GetNextPageToken() == "" {
				return
			}
			fields.Set(fields.Descriptor().Fields().ByName("page_token"), protoreflect.ValueOfString(page.GetNextPageToken()))
		}
	}
}

// First yields the first n items, or all if n is 0.
func First[Item any](n int, items iter.Seq2[Item, error]) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		count := 0
		for item, err := range items {
			if count++; !yield(item, err) || count == n {
				return
			}
		}
	}
}

// Collect gathers the items.
func Collect[Item any](items iter.Seq2[Item, error]) ([]Item, error) {
	var all []Item
	for item, err := range items {
		if err != nil {
			return nil, err
		}
		all = append(all, item)
	}
	return all, nil
}
