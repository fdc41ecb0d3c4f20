// Package secret has a string that cannot be printed.
package secret

import (
	"fmt"
	"io"
)

// Mask stands wherever a secret would be shown.
const Mask = "********"

// A Text is a secret. Formatting, logging or marshalling it gives Mask.
type Text string

// Reveal is the secret itself.
func (t Text) Reveal() string { return string(t) }

// Format implements fmt.Formatter.
func (Text) Format(w fmt.State, _ rune) { _, _ = io.WriteString(w, Mask) }

// MarshalText implements encoding.TextMarshaler, which log/slog and encoding/json use.
func (Text) MarshalText() ([]byte, error) { return []byte(Mask), nil }
