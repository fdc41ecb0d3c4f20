package manifest

import (
	"context"
	"fmt"
	"strings"
)

// An Action is what a step does.
type Action string

// The actions.
const (
	Keep    Action = "keep"
	Create  Action = "create"
	Update  Action = "update"
	Replace Action = "replace"
	Delete  Action = "delete"
)

// A Step brings one thing in line with the file.
type Step struct {
	Action Action   `json:"action"`
	Kind   string   `json:"kind"`
	Tenant string   `json:"tenant_id,omitempty"`
	ID     string   `json:"id"`
	Line   int      `json:"line,omitempty"`
	Fields []string `json:"fields,omitempty"` // Those that differ.
	Masked bool     `json:"masked,omitempty"` // It has credentials, which only taking the step can compare.
	Secret string   `json:"secret,omitempty"` // The one generated for a key, once the step is taken.

	take func(context.Context) error
}

// Take makes the change. The step then says what really happened: a Keep with other credentials becomes an Update.
func (s *Step) Take(ctx context.Context) error {
	if s.take == nil {
		return nil
	}
	return s.take(ctx)
}

// String names the thing: "endpoint acme/billing (line 12)".
func (s *Step) String() string {
	name := strings.ReplaceAll(s.Kind, "_", " ") + " "
	if s.Tenant != "" {
		name += s.Tenant + "/"
	}
	if s.Line == 0 {
		return name + s.ID
	}
	return fmt.Sprintf("%s%s (line %d)", name, s.ID, s.Line)
}
