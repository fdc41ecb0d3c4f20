package cli

import (
	"go.yaml.in/yaml/v3"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/cli/output"
)

// addAliasAndMetadataFlags adds the flags that tenants and endpoints share.
func addAliasAndMetadataFlags(f *fieldFlags) {
	f.text("alias", "alias", "a second `name` that can be changed later")
	given := f.cmd.Flags().StringArray("metadata", nil,
		"an entry for your own use, as `name=value`; repeat it for more. They replace all that there are")
	f.fields = append(f.fields, field{"metadata", "metadata", func() (*yaml.Node, error) {
		entries, err := describe.ParseMetadata(*given)
		node := &yaml.Node{Kind: yaml.MappingNode}
		for name, value := range entries {
			node.Content = append(node.Content, scalar(name), scalar(value))
		}
		return node, err
	}})
}

func addMetadataFields(details *output.Table, entries map[string]string) {
	for _, pair := range describe.Metadata(entries) {
		details.AddField("Metadata", pair)
	}
}
