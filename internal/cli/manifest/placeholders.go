package manifest

import (
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// placeholder matches the ways in which shells and template tools refer to a variable, and `!env` inside quotes. A real
// password can begin with a dollar sign, so $NAME and %NAME% match only if the name looks like that of a credential.
var placeholder = regexp.MustCompile(`\$\{[A-Za-z_]\w*(:?[-?][^}]*)?\}|\{\{ *[\w.]+[^{}]*\}\}|^\$\(.+\)$` +
	`|\$env:\w|^!env |(^| )[$%][A-Z0-9_]*(TOKEN|SECRET|KEY|PASSWORD|PASS|URL)%?$`)

// CheckPlaceholders rejects an endpoint or a key whose URL or credentials contain a placeholder such as ${TOKEN}, or
// have a mistyped tag such as !ENV. Nothing expands these, so the text itself would become the credential. A value
// with the tag !!str is taken literally.
func CheckPlaceholders(resource *yaml.Node) error {
	return placeholderCheck{}.walk(resource, "")
}

// placeholderCheck records the nodes that have been checked, because aliases can repeat a node or form a cycle.
type placeholderCheck map[checkedNode]bool

type checkedNode struct {
	node  *yaml.Node
	field string
}

// walk checks node and its descendants. field is the checked field that contains the node, or "" if there is none.
func (seen placeholderCheck) walk(node *yaml.Node, field string) error {
	node = resolveAlias(node)
	if seen[checkedNode{node, field}] {
		return nil
	}
	seen[checkedNode{node, field}] = true
	if node.Kind == yaml.ScalarNode && field != "" {
		return checkScalar(node, field)
	}
	for i, child := range node.Content {
		within := field
		if node.Kind == yaml.MappingNode {
			if i%2 == 0 || node.Content[i-1].Value == "metadata" {
				continue
			}
			if name := node.Content[i-1].Value; field == "" && holdsCredentials(name) {
				within = name
			}
		}
		if err := seen.walk(child, within); err != nil {
			return err
		}
	}
	return nil
}

func holdsCredentials(field string) bool {
	return slices.Contains([]string{
		"url", "auth", "secret", "headers", "orcid_tokens", "orcidTokens", "client_certificate", "clientCertificate",
	}, field)
}

// checkScalar checks one value. Its errors do not quote the value, which may be a real secret.
func checkScalar(node *yaml.Node, field string) error {
	switch tagged := node.Style&yaml.TaggedStyle != 0; {
	case tagged && !strings.HasPrefix(node.ShortTag(), "!!"):
		return errorAt(node, "%s: has an unknown tag: write `!env NAME` to read an environment variable, "+
			"or put quotes around a value that begins with !", field)
	case !tagged && placeholder.MatchString(node.Value):
		return errorAt(node, "%s: has a placeholder like ${NAME}, which is not expanded: write the whole value as "+
			"`!env NAME`, without quotes, in a YAML file. To keep the text as it is, put !!str before it", field)
	default:
		return nil
	}
}
