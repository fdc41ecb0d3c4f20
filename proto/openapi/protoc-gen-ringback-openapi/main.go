// Command protoc-gen-ringback-openapi is a buf plugin that runs protoc-gen-openapiv2 and merges by-hand.yaml into its
// output. The merge is needed because the protos cannot express a route whose body is raw bytes. Run the plugin from
// the root of the repository.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"os/exec"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/pluginpb"
)

type object = map[string]any

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	generator := exec.Command("bin/tools/protoc-gen-openapiv2")
	generator.Stdin, generator.Stderr = os.Stdin, os.Stderr
	output, err := generator.Output()
	if err != nil {
		return err
	}
	var response pluginpb.CodeGeneratorResponse
	if err := proto.Unmarshal(output, &response); err != nil {
		return err
	}
	for _, file := range response.GetFile() {
		amended, err := amend(file.GetContent())
		if err != nil {
			return fmt.Errorf("%s: %w", file.GetName(), err)
		}
		file.Content = &amended
	}
	output, err = proto.Marshal(&response)
	if err != nil {
		return fmt.Errorf("encode the response: %w", err)
	}
	_, err = os.Stdout.Write(output)
	return err
}

func amend(generated string) (string, error) {
	var (
		document object
		byHand   struct{ Document, Operation object }
	)
	if err := json.Unmarshal([]byte(generated), &document); err != nil {
		return "", err
	}
	text, err := os.ReadFile("proto/openapi/by-hand.yaml")
	if err != nil {
		return "", err
	}
	if err := yaml.Unmarshal(text, &byHand); err != nil {
		return "", err
	}
	patch(document, byHand.Document)
	for _, path := range document["paths"].(object) {
		for _, operation := range path.(object) {
			patch(operation.(object), byHand.Operation)
		}
	}
	text, err = json.MarshalIndent(document, "", "  ")
	return string(text) + "\n", err
}

// patch applies a JSON merge patch (RFC 7386).
func patch(target, changes object) {
	for name, change := range changes {
		inner, isObject := change.(object)
		old, wasObject := target[name].(object)
		switch {
		case change == nil:
			delete(target, name)
		case isObject && wasObject:
			patch(old, inner)
		default:
			target[name] = change
		}
	}
}
