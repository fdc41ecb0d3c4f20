package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/cli/manifest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// open opens a file, or standard input for "-".
func (c *client) open(path string) (io.ReadCloser, error) {
	if path == "-" {
		return c.in, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, usageError{err}
	}
	return file, nil
}

// readText reads a UTF-8 or UTF-16 file and returns its content as UTF-8.
func (c *client) readText(path string) ([]byte, error) {
	file, err := c.open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(file)
	if err != nil {
		return nil, err
	}
	data, err = lenient.Text(data)
	if err != nil {
		return nil, invalidInputf("%s %v", fileName(path), err)
	}
	return data, nil
}

// readMessage decodes a JSON or YAML file into each of the messages. A file named *.json must be valid JSON, because
// the YAML parser would accept most JSON syntax errors.
func (c *client) readMessage(path string, into ...proto.Message) error {
	text, err := c.readText(path)
	if err != nil {
		return err
	}
	read := readYAML
	if json.Valid(text) || strings.HasSuffix(strings.ToLower(path), ".json") {
		read = lenient.JSON
	}
	for _, message := range into {
		if err := read(text, message); err != nil {
			return invalidInputf("%s: %v", fileName(path), err)
		}
	}
	if _, isEndpoint := into[0].(*pb.Endpoint); isEndpoint {
		// This covers JSON too, except for the rare JSON that is not also YAML.
		if documents, _ := manifest.Documents(text); len(documents) == 1 {
			if err := manifest.CheckPlaceholders(documents[0]); err != nil {
				return invalidInputf("%s: %v", fileName(path), err)
			}
		}
	}
	return nil
}

func readYAML(text []byte, into proto.Message) error {
	documents, err := manifest.Documents(text)
	if err != nil {
		return err
	}
	if len(documents) != 1 {
		return fmt.Errorf("has %d documents, and must have one: put one object in the file", len(documents))
	}
	return lenient.YAML(documents[0], into)
}

func fileName(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

// secretOrFile returns value or, if value is @FILE, the secret in that file. The file form keeps secrets out of the
// process list.
func secretOrFile(value string) (string, error) {
	if path, ok := strings.CutPrefix(value, "@"); ok {
		text, err := config.SecretFile(path)
		return text.Reveal(), err
	}
	return value, nil
}
