package ingest

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/api/apierr"
)

func TestBodiesThatWaitForTheDiskAreBounded(t *testing.T) {
	a := newAdmission(prometheus.NewRegistry())
	require.NoError(t, a.enter(63<<20))
	require.NoError(t, a.enter(1<<20))
	require.True(t, apierr.Is(a.enter(1), apierr.KindExhausted))
	a.leave(1)

	a.leave(1 << 20)
	require.NoError(t, a.enter(1<<20), "neither a refused publish nor an answered one keeps its room")
}
