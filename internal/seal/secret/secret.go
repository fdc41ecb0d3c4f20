// Package secret provides a string type that is masked when it is printed, logged or marshalled. It is used for keys,
// passwords and signing secrets, so that they cannot leak by accident.
package secret

import (
	"fmt"
	"io"
)

// Mask is the text that is shown in place of a secret.
const Mask = "********"

// A Text is a secret string. Formatting, logging or marshalling it produces Mask.
type Text string

// Reveal returns the secret as a plain string.
func (t Text) Reveal() string { return string(t) }

// Format implements fmt.Formatter.
func (Text) Format(w fmt.State, _ rune) { _, _ = io.WriteString(w, Mask) }

// MarshalText implements encoding.TextMarshaler, which log/slog and encoding/json use.
func (Text) MarshalText() ([]byte, error) { return []byte(Mask), nil }
