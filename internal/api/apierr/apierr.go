// Package apierr defines API errors: errors whose message is written for the caller of the API. Services and validation
// code return them, and package api converts each [Kind] to a gRPC status code. Any other error is treated as an
// internal one. API errors may be wrapped.
package apierr

import (
	"errors"
	"fmt"
)

// A Kind is the category of an API error. It determines the gRPC status code and the HTTP status.
type Kind int

// The kinds.
const (
	KindInvalid Kind = iota + 1
	KindTooLarge
	KindNotFound
	KindExists
	KindUnauthenticated
	KindDenied
	KindExhausted
	KindPrecondition
	KindUnavailable
)

// ReasonTooLarge is the gRPC ErrorInfo reason for KindTooLarge. It tells the gateway to map INVALID_ARGUMENT to HTTP
// 413 instead of 400.
const ReasonTooLarge = "TOO_LARGE"

// An Error is an API error. Its message is shown to the caller.
type Error struct {
	Kind    Kind
	Field   string // The field at fault, if there is one.
	Message string
}

func (e *Error) Error() string {
	if e.Field == "" {
		return e.Message
	}
	return e.Field + ": " + e.Message
}

// Is reports whether err is, or wraps, an API error of the given kind.
func Is(err error, kind Kind) bool {
	found, ok := errors.AsType[*Error](err)
	return ok && found.Kind == kind
}

// Invalid returns an error for a field with an invalid value.
func Invalid(field, format string, args ...any) error {
	return &Error{KindInvalid, field, fmt.Sprintf(format, args...)}
}

// TooLarge returns an error for a field that exceeds its limit, such as "1 MiB".
func TooLarge(field, limit string) error {
	return &Error{KindTooLarge, field, "over the limit of " + limit}
}

// NotFound returns an error for a resource that does not exist, or that the caller is not allowed to know about.
func NotFound(what, name string) error {
	return &Error{KindNotFound, "", fmt.Sprintf("%s %.100q not found", what, name)}
}

// Exists returns an error for an attempt to create a resource that already exists.
func Exists(field, format string, args ...any) error {
	return &Error{KindExists, field, fmt.Sprintf(format, args...)}
}

// Unauthenticated returns an error for missing or invalid credentials.
func Unauthenticated(message string) error { return &Error{KindUnauthenticated, "", message} }

// Denied returns an error for an authenticated caller that lacks permission.
func Denied(format string, args ...any) error {
	return &Error{KindDenied, "", fmt.Sprintf(format, args...)}
}

// Exhausted returns an error for a call that exceeds a quota or the current capacity. A later call may succeed.
func Exhausted(format string, args ...any) error {
	return &Error{KindExhausted, "", fmt.Sprintf(format, args...)}
}

// Precondition returns an error for a call that is not allowed in the current state.
func Precondition(format string, args ...any) error {
	return &Error{KindPrecondition, "", fmt.Sprintf(format, args...)}
}

// Unavailable returns an error for a call that failed because a dependency is unavailable.
func Unavailable(format string, args ...any) error {
	return &Error{KindUnavailable, "", fmt.Sprintf(format, args...)}
}
