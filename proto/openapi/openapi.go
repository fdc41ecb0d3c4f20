// Package openapi holds the OpenAPI document of the REST API, which `make generate` writes.
package openapi

import _ "embed"

// Document holds the contents of ringback.swagger.json.
//
//go:embed ringback.swagger.json
var Document string
