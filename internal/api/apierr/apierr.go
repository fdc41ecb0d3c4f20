// Package apierr holds the errors that a caller is meant to read. Any other error is Ringback's own trouble.
package apierr

import (
	"errors"
	"fmt"
)

// A Kind says what sort of answer a problem deserves.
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

// ReasonTooLarge marks KindTooLarge in a gRPC ErrorInfo: it is the INVALID_ARGUMENT that HTTP calls 413.
const ReasonTooLarge = "TOO_LARGE"

// An Error is a refusal, in words for the caller.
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

// Is reports whether err is a problem of this kind.
func Is(err error, kind Kind) bool {
	found, ok := errors.AsType[*Error](err)
	return ok && found.Kind == kind
}

// Invalid refuses the value of a field.
func Invalid(field, format string, args ...any) error {
	return &Error{KindInvalid, field, fmt.Sprintf(format, args...)}
}

// TooLarge refuses a field that is past its limit, such as "1 MiB".
func TooLarge(field, limit string) error {
	return &Error{KindTooLarge, field, "over the limit of " + limit}
}

// NotFound says that there is no such thing, as far as the caller may know.
func NotFound(what, name string) error {
	return &Error{KindNotFound, "", fmt.Sprintf("%s %.100q not found", what, name)}
}

// Exists refuses to make something a second time.
func Exists(field, format string, args ...any) error {
	return &Error{KindExists, field, fmt.Sprintf(format, args...)}
}

// Unauthenticated refuses missing or wrong credentials.
func Unauthenticated(message string) error { return &Error{KindUnauthenticated, "", message} }

// Denied refuses a caller who is known but may not.
func Denied(format string, args ...any) error {
	return &Error{KindDenied, "", fmt.Sprintf(format, args...)}
}

// Exhausted refuses a call for want of room, which a later one may find.
func Exhausted(format string, args ...any) error {
	return &Error{KindExhausted, "", fmt.Sprintf(format, args...)}
}

// Precondition refuses a call that the state of things does not allow.
func Precondition(format string, args ...any) error {
	return &Error{KindPrecondition, "", fmt.Sprintf(format, args...)}
}

// Unavailable says that a part which the call needs is away.
func Unavailable(format string, args ...any) error {
	return &Error{KindUnavailable, "", fmt.Sprintf(format, args...)}
}
