// Package paging turns the API's paginated List RPCs into iterators. The CLI, the console and package client use it.
package paging

import (
	"context"
	"iter"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// All returns an iterator over the items of every page of a list. It stops after the first error. It modifies the
// page token of request.
//
//	paging.All(ctx, admin.ListKeys, &pb.ListKeysRequest{TenantId: "acme"}, (*pb.ListKeysResponse).GetKeys)
func All[Request proto.Message, Page interface{ GetNextPageToken() string }, Item any](
	ctx context.Context, list func(context.Context, Request, ...grpc.CallOption) (Page, error),
	request Request, items func(Page) []Item,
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

// First returns an iterator over the first n items, or over all items if n is 0.
func First[Item any](n int, items iter.Seq2[Item, error]) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		count := 0
		for item, err := range items {
			count++
			if !yield(item, err) || count == n {
				return
			}
		}
	}
}

// Collect returns the items as a slice, or the first error.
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

// Slice returns an iterator over items that have already been read.
func Slice[Item any](items []Item) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}
}
