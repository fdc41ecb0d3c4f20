package manifest

import (
	"context"
	"fmt"
	"strings"
)

// Action is the kind of change that a step makes.
type Action string

// The actions.
const (
	Keep    Action = "keep"
	Create  Action = "create"
	Update  Action = "update"
	Replace Action = "replace"
	Delete  Action = "delete"
)

// Step makes one resource match the manifest.
type Step struct {
	Action Action   `json:"action"`
	Kind   string   `json:"kind"`
	Tenant string   `json:"tenant_id,omitempty"`
	ID     string   `json:"id"`
	Line   int      `json:"line,omitempty"`
	Fields []string `json:"fields,omitempty"` // The fields that differ.
	Masked bool     `json:"masked,omitempty"` // The resource has credentials, which only Run can compare.
	Secret string   `json:"secret,omitempty"` // The secret that was generated for a key. Run sets it.

	// Warnings are the server's warnings about an endpoint. For an endpoint that changes, Run sets them.
	Warnings []string `json:"warnings,omitempty"`

	run func(context.Context) error
}

// Run makes the change and updates the step to show what happened. For example, a Keep becomes an Update if the
// credentials turn out to differ.
func (s *Step) Run(ctx context.Context) error {
	if s.run == nil {
		return nil
	}
	return s.run(ctx)
}

// String identifies the resource, as in "endpoint acme/billing (line 12)".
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
