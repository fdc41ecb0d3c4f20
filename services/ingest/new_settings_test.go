package ingest

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestNewSettingsWaitForTheUpgrade(t *testing.T) {
	spec := &pb.Endpoint{ClientCertificate: &pb.ClientCertificate{Certificate: "PEM"}}
	require.ErrorContains(t, checkNewSettings(spec, false), "finish the upgrade")
	require.NoError(t, checkNewSettings(spec, true))
	require.ErrorContains(t, checkNewSettings(&pb.Endpoint{Signature: &pb.Signature{}}, false), "finish the upgrade")
	require.NoError(t, checkNewSettings(&pb.Endpoint{Url: "https://example.org"}, false))
}
