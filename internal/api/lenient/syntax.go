package lenient

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
)

// ExplainYAML adds the likely cause to a YAML parser's error if the text contains a mistake that is hard to see: a tab,
// a no-break space or a Markdown fence.
func ExplainYAML(text []byte, err error) error {
	message, number := strings.TrimPrefix(err.Error(), "yaml: "), 0
	for line := range bytes.Lines(text) {
		number++
		line = bytes.TrimLeft(line, " ")
		switch {
		case bytes.HasPrefix(line, []byte("\t")):
			return fmt.Errorf("%s; line %d is indented with a tab: use spaces", message, number)
		case bytes.HasPrefix(line, []byte("\u00a0")), bytes.Contains(line, []byte(":\u00a0")):
			return fmt.Errorf("%s; line %d has a no-break space: type a plain one", message, number)
		case bytes.HasPrefix(line, []byte("```")):
			return fmt.Errorf("%s; line %d is a Markdown fence: remove it", message, number)
		}
	}
	return errors.New(message)
}
