// Package api holds what every gRPC server and client of Ringback's has in common.
package api

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

// Status is the answer that an error deserves. It is INTERNAL, and tells nothing, for one that is not meant for callers.
func Status(err error) *status.Status {
	if p, ok := errors.AsType[*apierr.Error](err); ok {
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

func refusal(p *apierr.Error) *status.Status {
	s := status.New(code(p.Kind), strings.ToValidUTF8(p.Error(), "\ufffd"))
	var details []protoadapt.MessageV1
	if p.Field != "" {
		details = append(details, &errdetails.BadRequest{
			FieldViolations: []*errdetails.BadRequest_FieldViolation{{Field: p.Field, Description: p.Message}},
		})
	}
	if p.Kind == apierr.KindTooLarge {
		details = append(details, &errdetails.ErrorInfo{Reason: apierr.ReasonTooLarge, Domain: "ringback"})
	}
	if detailed, err := s.WithDetails(details...); err == nil {
		return detailed
	}
	return s
}

func code(kind apierr.Kind) codes.Code {
	switch kind {
	case apierr.KindInvalid, apierr.KindTooLarge:
		return codes.InvalidArgument
	case apierr.KindNotFound:
		return codes.NotFound
	case apierr.KindExists:
		return codes.AlreadyExists
	case apierr.KindUnauthenticated:
		return codes.Unauthenticated
	case apierr.KindDenied:
		return codes.PermissionDenied
	case apierr.KindExhausted:
		return codes.ResourceExhausted
	case apierr.KindPrecondition:
		return codes.FailedPrecondition
	default:
		return codes.Unavailable
	}
}
