// Ringback delivers an application's events to other people's HTTP endpoints.
package main

import (
	"os"

	"github.com/ringback-dev/ringback/internal/cli"
)

func main() { os.Exit(cli.Main()) }
