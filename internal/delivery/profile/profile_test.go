package profile_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	day       = 24 * time.Hour
	retention = delivery.Retention(14 * day)
)

func named(t testing.TB, name string) profile.Profile {
	all := profile.All()
	i := slices.IndexFunc(all, func(p profile.Profile) bool { return p.Name == name })
	require.GreaterOrEqual(t, i, 0, name)
	return all[i]
}

func TestEveryKindHasAProfileThatFitsTheRetention(t *testing.T) {
	require.Len(t, profile.All(), len(pb.Profile_name)-1)
	for _, p := range profile.All() {
		found, ok := profile.For(p.Kind)
		require.True(t, ok)
		require.Equal(t, p.Name, found.Name)
		require.NoError(t, p.Policy.Check(retention), p.Name)
		require.Equal(t, 32, p.Policy.MaxInFlight)
	}
	unspecified, _ := profile.For(pb.Profile_PROFILE_UNSPECIFIED)
	require.Equal(t, "standard", unspecified.Name)
	_, ok := profile.For(99)
	require.False(t, ok)
}

func TestTraits(t *testing.T) {
	having := func(trait func(profile.Profile) bool) (names []string) {
		for _, p := range profile.All() {
			if trait(p) {
				names = append(names, p.Name)
			}
		}
		return names
	}
	require.Equal(t, []string{"standard", "dps", "notify"},
		having(func(p profile.Profile) bool { return p.NeedsHTTPS }))
	require.Equal(t, []string{"standard", "dps", "svix"}, having(func(p profile.Profile) bool { return p.Signs }))
	require.Equal(t, []string{"svix"}, having(func(p profile.Profile) bool { return p.CancelsWhileInactive }))
	require.Equal(t, []string{"notify"}, having(func(p profile.Profile) bool { return p.NeedsBearer }))
	require.Equal(t, []string{"notify"}, having(func(p profile.Profile) bool { return p.NeedsJSON }))
	require.Equal(t, []string{"crossref"}, having(func(p profile.Profile) bool { return !p.HonoursRetryAfter }))
	require.Equal(t, []string{"standard", "svix"}, having(func(p profile.Profile) bool { return p.AutoDisables }))
	require.Equal(t, []string{"orcid"}, having(func(p profile.Profile) bool { return p.ReceivesBroadcasts }))
	require.Equal(t, []string{"crossref"},
		having(func(p profile.Profile) bool { return p.RetrieveURLExpiresWithDelivery }))
	require.Equal(t, []string{"orcid"}, having(func(p profile.Profile) bool { return p.Policy.CoalesceWindow > 0 }))
	require.Equal(t, 5*time.Minute, named(t, "orcid").Policy.CoalesceWindow)
	for name, seconds := range map[string]time.Duration{
		"standard": 15, "dps": 10, "crossref": 20, "orcid": 20, "notify": 5, "svix": 30,
	} {
		require.Equal(t, seconds*time.Second, named(t, name).Policy.Timeout, name)
	}
}

func TestVerdictForEveryStatus(t *testing.T) {
	type span struct {
		from, to int
		verdict  delivery.Verdict
	}
	for name, spans := range map[string][]span{
		"standard": {{200, 299, delivery.Accept}, {410, 410, delivery.Gone}},
		"dps":      {{200, 299, delivery.Accept}},
		"crossref": {{200, 200, delivery.Accept}, {500, 500, delivery.Shelve}},
		"orcid":    {{200, 299, delivery.Accept}},
		"svix":     {{200, 299, delivery.Accept}},
		"notify": {
			{100, 199, delivery.Shelve}, {200, 299, delivery.Accept}, {300, 428, delivery.Shelve},
			{430, 499, delivery.Shelve}, {600, 999, delivery.Shelve},
		},
	} {
		p := named(t, name)
		require.Equal(t, delivery.Retry, p.Verdict(0), "%s, no response", name)
		for status := 100; status <= 999; status++ {
			want := delivery.Retry
			if i := slices.IndexFunc(spans, func(s span) bool { return s.from <= status && status <= s.to }); i >= 0 {
				want = spans[i].verdict
			}
			require.Equal(t, want, p.Verdict(status), "%s, %d", name, status)
		}
	}
}

// runPlan fails every attempt, and returns the delays between the attempts and their total.
func runPlan(t *testing.T, name string, chance float64) (delays []time.Duration, total time.Duration) {
	p, start := named(t, name), time.Date(2026, 3, 3, 8, 5, 9, 0, time.UTC)
	outcome := delivery.Outcome{
		Verdict: p.Verdict(503), At: start, Deadline: p.Policy.Deadline(start, start, retention), Random: chance,
	}
	for {
		outcome.Attempts++
		step := p.Policy.Next(outcome)
		if step.State != delivery.Pending {
			require.Equal(t, delivery.Expired, step.State)
			return delays, outcome.At.Sub(start)
		}
		delays, outcome.At = append(delays, step.Due.Sub(outcome.At).Round(time.Millisecond)), step.Due
	}
}

func durations(t *testing.T, texts ...string) (list []time.Duration) {
	for _, text := range texts {
		d, err := time.ParseDuration(text)
		require.NoError(t, err)
		list = append(list, d)
	}
	return list
}

func TestDefaultPlansToTheirEnd(t *testing.T) {
	for name, plan := range map[string]struct {
		delays  []time.Duration
		percent time.Duration // The maximum that jitter adds.
	}{
		"standard": {durations(t, "5s", "5m", "30m", "2h", "5h", "10h", "14h", "20h", "24h"), 10},
		"dps": {
			durations(t, "30s", "1m", "2m", "4m", "8m", "16m", "32m", "1h", "2h", "4h", "8h", "16h", "24h",
				"24h", "24h"), 10,
		},
		"orcid":  {durations(t, "10m", "20m", "40m", "80m", "160m", "320m", "640m", "1280m", "2560m", "5120m"), 0},
		"notify": {durations(t, "5m", "5m", "5m", "5m", "5m"), 0},
	} {
		shortest, _ := runPlan(t, name, 0)
		require.Equal(t, plan.delays, shortest, name)
		longest, _ := runPlan(t, name, 1)
		require.Len(t, longest, len(shortest), name)
		for i, delay := range shortest {
			require.Equal(t, delay+delay*plan.percent/100, longest[i], name)
		}
	}
	require.Equal(t, 5*day, named(t, "dps").Policy.ExpireAfter)
}

func TestCrossrefTriesForAWeek(t *testing.T) {
	for chance, want := range map[float64]time.Duration{
		0: 7 * time.Minute, 0.5: 510 * time.Second, 1: 10 * time.Minute,
	} {
		delays, total := runPlan(t, "crossref", chance)
		whole := delays[:len(delays)-1] // The last may be cut to fit.
		require.Equal(t, slices.Repeat([]time.Duration{want}, len(whole)), whole)
		require.Less(t, total, 7*day)
		require.GreaterOrEqual(t, total, 7*day-7*time.Minute)
	}
}

func TestCheck(t *testing.T) {
	bearer := func(token string) *pb.Endpoint {
		return &pb.Endpoint{Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: token}}}
	}
	require.NoError(t, named(t, "notify").Check(bearer("0123456789")))
	require.ErrorContains(t, named(t, "notify").Check(bearer("012345678\n")), "auth.bearer")
	require.ErrorContains(t, named(t, "notify").Check(new(pb.Endpoint)), "auth.bearer")
	require.NoError(t, named(t, "orcid").Check(bearer("short")))
	require.ErrorContains(t, named(t, "dps").Check(&pb.Endpoint{Secret: "hunter2"}), "secret: must be whsec_")
	require.ErrorContains(t,
		named(t, "standard").Check(&pb.Endpoint{Headers: map[string]string{"Webhook-ID": "1"}}), "headers")
	require.ErrorContains(t,
		named(t, "crossref").Check(&pb.Endpoint{Headers: map[string]string{"CROSSREF-EXTERNAL-ID": "1"}}), "headers")
}

func TestParseORCID(t *testing.T) {
	for text, want := range map[string]string{
		"0000-0002-1825-0097": "0000-0002-1825-0097",
		"0000-0002-1694-233X": "0000-0002-1694-233X",
		"0000-0002-1694-233x": "0000-0002-1694-233X",
		"0000-0002-1825-0098": "",
		"0000-0002-1825-009X": "",
		"0000-0002-1694-2330": "",
		"0000000218250097":    "",
		"0000 0002 1825 0097": "",
		"000X-0002-1825-0097": "",
		"":                    "",
	} {
		got, ok := profile.ParseORCID(text)
		require.Equal(t, want, got, text)
		require.Equal(t, want != "", ok, text)
	}
}

func FuzzParseORCID(f *testing.F) {
	f.Add("0000-0002-1694-233x")
	f.Fuzz(func(t *testing.T, text string) {
		if canonical, ok := profile.ParseORCID(text); ok {
			require.Regexp(t, `^(\d{4}-){3}\d{3}[\dX]$`, canonical)
			_, ok := profile.ParseORCID(string('0'+(canonical[0]-'0'+1)%10) + canonical[1:])
			require.False(t, ok, "the check digit misses a wrong digit")
		}
	})
}
