package cli_test

import (
	"testing"

	"github.com/ringback-dev/ringback/test/harness"
)

// TestCommands runs its subtests against one system. Each subtest uses its own tenants and event types.
func TestCommands(t *testing.T) {
	t.Parallel()
	harness.Up(t).RunSubtests(t,
		tenantsAndKeys, eventTypes, endpointSettings, endpointFromFile, endpointActions,
		applyMatchesManifest, applyWithCredentials, applyErrorsIncludeLine,
		publishOne, publishUpload, publishLines, utf16Files,
		findAndExplainEvents, failedAttemptsAndRequest, everyListHasCSV,
		patternsAndFiltersMatch, endpointWarnings, cancelUnsubscribedTypes,
		listFilters, listFetchesAllPages, showRetryCancel, replay, tail, status,
		deliveryOptionFlags, deliveryOptionsInApply, pollAndAck, listenPollsAndForwards,
		listenVerifies, listenDetectsProfiles, listenFailsAndIsSlow,
		flagsKeepOtherCredentials, applyKeepsAClientCertificate, signatureFlagsAndApply, installationKeys,
		passwordUpdateKeepsUser, invalidManifestPrunesNothing, linesWaitForTheQuota,
		aliasesAndMetadata, archivedTypes, resendCountAndErase,
		exitCodes, colourOnlyOnATerminal, controlCharactersAreEscaped, completion,
	)
}
