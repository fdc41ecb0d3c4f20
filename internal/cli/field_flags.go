package cli

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// fieldFlags binds a command's flags to the fields of a proto message, by paths such as "policy.timeout". Package
// lenient parses the values, so flags accept the same formats as files and JSON requests.
type fieldFlags struct {
	cmd    *cobra.Command
	fields []field
}

type field struct {
	flag, path string
	value      func() (*yaml.Node, error)
}

func newFieldFlags(cmd *cobra.Command) *fieldFlags { return &fieldFlags{cmd: cmd} }

// converted adds a single-valued flag whose value is passed through convert. An empty value leaves the field unset,
// which clears it in an update.
func (f *fieldFlags) converted(flag, path, usage string, convert func(string) (string, error)) {
	given := f.cmd.Flags().String(flag, "", usage)
	f.fields = append(f.fields, field{flag, path, func() (*yaml.Node, error) {
		if *given == "" {
			return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}, nil
		}
		text, err := convert(*given)
		return scalar(text), err
	}})
}

func (f *fieldFlags) text(flag, path, usage string) {
	f.converted(flag, path, usage, func(text string) (string, error) { return text, nil })
}

func (f *fieldFlags) secret(flag, path, usage string) {
	f.converted(flag, path, usage+"; @FILE reads it from a file", secretOrFile)
}

// file adds a flag that names a file, whose text becomes the field's value.
func (f *fieldFlags) file(flag, path, usage string) {
	f.converted(flag, path, usage, func(name string) (string, error) {
		text, err := lenient.File(name)
		return string(text), err
	})
}

// timestamp adds a flag for a time. The user may also give a duration, which counts back from now if direction is -1
// and forward if it is 1. A sign overrides the direction: -10m is in the past and +10m is in the future.
func (f *fieldFlags) timestamp(flag, path string, direction time.Duration, usage string) {
	f.converted(flag, path, usage, func(text string) (string, error) {
		if d, err := lenient.Duration(text); err == nil {
			if !strings.ContainsAny(strings.TrimSpace(text)[:1], "+-") {
				d *= direction
			}
			return time.Now().Add(d).UTC().Format(time.RFC3339Nano), nil
		}
		if _, err := lenient.Time(text); err != nil {
			return "", errors.New(err.Error() + ", or give a duration, such as 1h or 7d")
		}
		if since := f.cmd.Flag("since"); flag == "until" && since != nil {
			return lenient.Until(since.Value.String(), text), nil
		}
		return text, nil
	})
}

func (f *fieldFlags) toggle(flag, path, usage string) {
	f.cmd.Flags().Bool(flag, false, usage)
	f.fields = append(f.fields, field{flag, path, func() (*yaml.Node, error) {
		return scalar(f.cmd.Flag(flag).Value.String()), nil
	}})
}

func (f *fieldFlags) list(flag, path, usage string) {
	given := f.cmd.Flags().StringSlice(flag, nil, usage+"; repeat it, or use commas")
	f.fields = append(f.fields, field{flag, path, func() (*yaml.Node, error) {
		node := &yaml.Node{Kind: yaml.SequenceNode}
		for _, item := range *given {
			item = strings.TrimSpace(item)
			if item != "" {
				node.Content = append(node.Content, scalar(item))
			}
		}
		return node, nil
	}})
}

func (f *fieldFlags) headers(flag, path, usage string) {
	given := f.cmd.Flags().StringArray(flag, nil, usage)
	f.fields = append(f.fields, field{flag, path, func() (*yaml.Node, error) {
		node := &yaml.Node{Kind: yaml.MappingNode}
		for _, header := range *given {
			name, value, ok := strings.Cut(header, ":")
			if ok {
				node.Content = append(node.Content, scalar(strings.TrimSpace(name)), scalar(strings.TrimSpace(value)))
			} else if header != "" {
				return nil, errors.New(`write it as "Name: value"`)
			}
		}
		return node, nil
	}})
}

// choices sets up shell completion of a flag with the values of an enum.
func (f *fieldFlags) choices(flag string, enum protoreflect.Enum) {
	var names []string
	for i, values := 1, enum.Descriptor().Values(); i < values.Len(); i++ {
		names = append(names, describe.Enum(enum.Type().New(values.Get(i).Number())))
	}
	cobra.CheckErr(f.cmd.RegisterFlagCompletionFunc(flag,
		cobra.FixedCompletions(names, cobra.ShellCompDirectiveNoFileComp)))
}

// fill sets the fields whose flags were given.
func (f *fieldFlags) fill(message proto.Message) error {
	for _, field := range f.given() {
		node, err := field.value()
		if err != nil {
			return usagef("--%s: %w", field.flag, err)
		}
		if node.Tag == "!!null" && strings.HasPrefix(field.path, "auth.") {
			continue // Even an empty field would select its auth method, in place of the one that another flag sets.
		}
		for _, name := range slices.Backward(strings.Split(field.path, ".")) {
			node = &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{scalar(name), node}}
		}
		part := message.ProtoReflect().New().Interface()
		if err := lenient.YAML(node, part); err != nil {
			if apiErr, ok := errors.AsType[*apierr.Error](err); ok {
				err = errors.New(apiErr.Message)
			}
			return usagef("--%s: %w", field.flag, err)
		}
		proto.Merge(message, part)
	}
	return nil
}

// mask returns an update mask with the fields whose flags were given, plus the paths in others.
func (f *fieldFlags) mask(others ...string) (*fieldmaskpb.FieldMask, error) {
	paths := map[string]bool{}
	for _, path := range others {
		paths[path] = true
	}
	for _, field := range f.given() {
		path, isEmpty := field.path, f.cmd.Flag(field.flag).Value.String() == ""
		if isEmpty && (path == "auth.basic.username" || path == "client_certificate.certificate" ||
			path == "signature.header") {
			path = path[:strings.LastIndexByte(path, '.')] // Clearing these also clears their password or key.
		}
		if path == "policy.batch.max_events" && (isEmpty || f.cmd.Flag(field.flag).Value.String() == "0") {
			path = "policy.batch"
		}
		paths[path] = true
	}
	if len(paths) == 0 {
		return nil, usagef("nothing to change: give at least one flag")
	}
	return &fieldmaskpb.FieldMask{Paths: slices.Sorted(maps.Keys(paths))}, nil
}

func (f *fieldFlags) given() []field {
	return slices.DeleteFunc(slices.Clone(f.fields), func(field field) bool { return !f.cmd.Flags().Changed(field.flag) })
}

func scalar(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}
