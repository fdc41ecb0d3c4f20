package cli_test

import (
	"testing"

	"github.com/ringback-dev/ringback/test/harness"
)

// TestCommands shares one system. Each case keeps to tenants and event types of its own.
func TestCommands(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	for name, test := range map[string]func(*testing.T, *harness.System){
		"tenants and keys":           tenantsAndKeys,
		"event types":                eventTypes,
		"endpoint settings":          endpointSettings,
		"endpoint from a file":       endpointFromFile,
		"endpoint actions":           endpointActions,
		"apply":                      applyMakesItMatch,
		"apply with credentials":     applyWithCredentials,
		"apply names the line":       applyNamesTheLine,
		"publish one":                publishOne,
		"publish an upload":          publishUpload,
		"publish lines":              publishLines,
		"files as people save them":  filesAsSaved,
		"list filters":               listFilters,
		"list fetches all pages":     listFetchesAllPages,
		"show, retry and cancel":     showRetryCancel,
		"replay":                     replay,
		"tail":                       tail,
		"status":                     status,
		"listen verifies signatures": listenVerifies,
		"listen knows every profile": listenKnowsProfiles,
		"listen fails and is slow":   listenFailsAndIsSlow,
		"exit codes":                 exitCodes,
		"colour":                     colourOnlyOnATerminal,
		"hostile text":               hostileTextPrintsSafely,
		"completion":                 completion,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, sys)
		})
	}
}
