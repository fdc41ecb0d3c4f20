package cli_test

import (
	"testing"

	"github.com/ringback-dev/ringback/test/harness"
)

// TestCommands shares one system. Each case keeps to tenants and event types of its own.
func TestCommands(t *testing.T) {
	t.Parallel()
	harness.Up(t).RunSubtests(t,
		tenantsAndKeys, eventTypes, endpointSettings, endpointFromFile, endpointActions,
		applyMakesItMatch, applyWithCredentials, applyNamesTheLine,
		publishOne, publishUpload, publishLines, filesAsSaved,
		listFilters, listFetchesAllPages, showRetryCancel, replay, tail, status,
		listenVerifies, listenKnowsProfiles, listenFailsAndIsSlow,
		aNewPasswordKeepsTheUser, aBrokenFilePrunesNothing, linesWaitForTheQuota,
		exitCodes, colourOnlyOnATerminal, hostileTextPrintsSafely, completion,
	)
}
