package ingest

import (
	"cmp"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/publish"
)

// maxMetadata limits the total size of the names and values in a resource's metadata, and in its annotations.
const maxMetadata = 4 << 10

// A describedResource is a tenant or an endpoint.
type describedResource interface {
	GetAlias() string
	GetMetadata() map[string]string
	GetAnnotations() map[string]string
}

// checkAliasAndMetadata validates a resource's alias, metadata and annotations. The first release drops them when it
// updates the resource, so they are refused unless upgraded says that it is no longer running.
func checkAliasAndMetadata(resource describedResource, upgraded bool) error {
	var aliasErr error
	if alias := resource.GetAlias(); alias != "" {
		aliasErr = cmp.Or(checkID("alias", alias, publish.MaxName), requireUpgrade("alias", upgraded))
	}
	return cmp.Or(aliasErr, checkMetadata("metadata", resource.GetMetadata(), upgraded),
		checkMetadata("annotations", resource.GetAnnotations(), upgraded))
}

func checkMetadata(field string, entries map[string]string, upgraded bool) error {
	if len(entries) == 0 {
		return nil
	}
	size := 0
	for name, value := range entries {
		if name == "" {
			return apierr.Invalid(field, "has an entry without a name: give it one")
		}
		size += len(name) + len(value)
	}
	if size > maxMetadata {
		return apierr.TooLarge(field, "4 KiB, for all names and values together")
	}
	return requireUpgrade(field, upgraded)
}

// requireUpgrade refuses a field or a call that the first release does not support, unless upgraded says that no
// service of that release is running any more.
func requireUpgrade(name string, upgraded bool) error {
	if upgraded {
		return nil
	}
	return apierr.Precondition("%s: a service of an earlier release is still running, and does not support it: "+
		"finish the upgrade first", name)
}
