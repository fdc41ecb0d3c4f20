package lenient

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
)

// ExplainYAML is a YAML parser's error, with the likely cause if the text has one of those that are hard to see.
func ExplainYAML(text []byte, err error) error {
	said, number := strings.TrimPrefix(err.Error(), "yaml: "), 0
	for line := range bytes.Lines(text) {
		number++
		switch line = bytes.TrimLeft(line, " "); {
		case bytes.HasPrefix(line, []byte("\t")):
			return fmt.Errorf("%s; line %d is indented with a tab: use spaces", said, number)
		case bytes.HasPrefix(line, []byte("\u00a0")), bytes.Contains(line, []byte(":\u00a0")):
			return fmt.Errorf("%s; line %d has a no-break space: type a plain one", said, number)
		case bytes.HasPrefix(line, []byte("```")):
			return fmt.Errorf("%s; line %d is a Markdown fence: remove it", said, number)
		}
	}
	return errors.New(said)
}
