// Package api holds the code that Ringback's gRPC servers and clients share.
//
// Package app creates each server from a [Middleware], which sheds load, authorizes calls with package auth, recovers
// from panics and converts errors with [Status]. The gateway and the CLI connect with [Dial]. [TLS] loads the
// certificates for both sides, and the page functions implement page_size and page_token for the list RPCs.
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

// Status converts an error to a gRPC status. An error that is not an API error, a status or a context error becomes
// INTERNAL with a generic message, so that no internal detail reaches the caller.
func Status(err error) *status.Status {
	if apiErr, ok := errors.AsType[*apierr.Error](err); ok {
		return apiErrorStatus(apiErr)
	}
	if s, ok := status.FromError(err); ok {
		return s
	}
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return status.FromContextError(err)
	}
	return status.New(codes.Internal, "something went wrong in Ringback; its log says what")
}

func apiErrorStatus(apiErr *apierr.Error) *status.Status {
	s := status.New(code(apiErr.Kind), strings.ToValidUTF8(apiErr.Error(), "\ufffd"))
	var details []protoadapt.MessageV1
	if apiErr.Field != "" {
		details = append(details, &errdetails.BadRequest{
			FieldViolations: []*errdetails.BadRequest_FieldViolation{
				{Field: apiErr.Field, Description: apiErr.Message},
			},
		})
	}
	if apiErr.Kind == apierr.KindTooLarge {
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
