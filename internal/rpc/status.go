// Package rpc holds what every gRPC server and client of Ringback's has in common.
package rpc

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"

	"github.com/ringback-dev/ringback/internal/problem"
)

// Status is the answer that an error deserves. It is INTERNAL, and tells nothing, for one that is not meant for callers.
func Status(err error) *status.Status {
	if p, ok := errors.AsType[*problem.Error](err); ok {
		return refusal(p)
	}
	if s, ok := status.FromError(err); ok {
		return s
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return status.FromContextError(err)
	}
	return status.New(codes.Internal, "something went wrong in Ringback; its log says what")
}

func refusal(p *problem.Error) *status.Status {
	s := status.New(code(p.Kind), strings.ToValidUTF8(p.Error(), "\ufffd"))
	var details []protoadapt.MessageV1
	if p.Field != "" {
		details = append(details, &errdetails.BadRequest{
			FieldViolations: []*errdetails.BadRequest_FieldViolation{{Field: p.Field, Description: p.Message}},
		})
	}
	if p.Kind == problem.KindTooLarge {
		details = append(details, &errdetails.ErrorInfo{Reason: problem.ReasonTooLarge, Domain: "ringback"})
	}
	if detailed, err := s.WithDetails(details...); err == nil {
		return detailed
	}
	return s
}

func code(kind problem.Kind) codes.Code {
	switch kind {
	case problem.KindInvalid, problem.KindTooLarge:
		return codes.InvalidArgument
	case problem.KindNotFound:
		return codes.NotFound
	case problem.KindExists:
		return codes.AlreadyExists
	case problem.KindUnauthenticated:
		return codes.Unauthenticated
	case problem.KindDenied:
		return codes.PermissionDenied
	case problem.KindExhausted:
		return codes.ResourceExhausted
	case problem.KindPrecondition:
		return codes.FailedPrecondition
	default:
		return codes.Unavailable
	}
}
