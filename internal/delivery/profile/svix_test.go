package profile_test

import (
	"encoding/base64"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestOnlySvixAcceptsSecretsOf75Bytes(t *testing.T) {
	of := func(n int) secret.Text {
		return secret.Text("whsec_" + base64.StdEncoding.EncodeToString(make([]byte, n)))
	}
	require.NoError(t, named(t, "svix").CheckSecret(of(75)))
	require.ErrorContains(t, named(t, "svix").CheckSecret(of(76)), "24 to 75 bytes")
	require.ErrorContains(t, named(t, "standard").CheckSecret(of(65)), "24 to 64 bytes")
}

func TestSvixRefusesAPayloadOverItsLimit(t *testing.T) {
	svix, event := named(t, "svix"), &storedpb.Event{Uploaded: true, Size: profile.MaxSvixPayload + 1}
	require.False(t, svix.NeedsBody(event, false))
	_, err := svix.Build(profile.Message{Event: event, Secrets: []secret.Text{profile.NewSecret(false)}})
	require.ErrorContains(t, err, "2 MiB")
}

func TestSvixKeepsTheContentTypeOfATransform(t *testing.T) {
	published := message("application/octet-stream", "abc")
	require.Contains(t, lines(build(t, "svix", published)), "Content-Type: application/json")
	transformed := published.WithBody([]byte("abc"), "application/octet-stream")
	require.Contains(t, lines(build(t, "svix", transformed)), "Content-Type: application/octet-stream")
}

func TestSvixLimitsRetryAfterAndWaitsAfterATimeout(t *testing.T) {
	svix, now := named(t, "svix"), time.Date(2026, 3, 3, 8, 5, 9, 0, time.UTC)
	firstDelay := func(retryAfter, minDelay time.Duration) time.Duration {
		return svix.Policy.Next(delivery.Outcome{
			Attempts: 1, At: now, Start: now, Deadline: now.Add(48 * time.Hour),
			RetryAfter: retryAfter, MaxRetryAfterFactor: svix.MaxRetryAfterFactor, MinDelay: minDelay,
		}).Due.Sub(now)
	}
	require.Equal(t, 5*time.Second, firstDelay(0, 0))
	require.Equal(t, 8*time.Second, firstDelay(8*time.Second, 0))
	require.Equal(t, 10*time.Second, firstDelay(time.Hour, 0))
	require.Equal(t, time.Minute, firstDelay(0, svix.MinDelayAfterTimeout))
}
