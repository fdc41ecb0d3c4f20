package svix

import (
	"maps"
	"strconv"
)

// The annotations that hold the numbers which Svix stores for an application or endpoint, and which have no effect.
const (
	throttleRateAnnotation = "svix/throttleRate"
	versionAnnotation      = "svix/version"
)

// throttleIn is the rate limit in a request, under either of its names.
type throttleIn struct {
	ThrottleRate optional[uint16] `json:"throttleRate"`
	RateLimit    optional[uint16] `json:"rateLimit"`
}

func (in throttleIn) rate() optional[uint16] { return in.ThrottleRate.or(in.RateLimit) }

// throttleOut is the rate limit in a response, under both of its names.
type throttleOut struct {
	ThrottleRate *int `json:"throttleRate"`
	RateLimit    *int `json:"rateLimit"`
}

func throttleOf(annotations map[string]string) throttleOut {
	rate, err := strconv.Atoi(annotations[throttleRateAnnotation])
	if err != nil {
		return throttleOut{}
	}
	return throttleOut{&rate, &rate}
}

// withNumber returns a copy of the annotations to which a request's field has been applied.
func withNumber(annotations map[string]string, name string, number optional[uint16], replace bool) map[string]string {
	changed := map[string]string{}
	maps.Copy(changed, annotations)
	if number.set {
		changed[name] = strconv.Itoa(int(number.value))
	} else if number.given || replace {
		delete(changed, name)
	}
	return changed
}

// metadataOf returns metadata that JSON shows as an object even if it is empty.
func metadataOf(entries map[string]string) map[string]string {
	if entries == nil {
		return map[string]string{}
	}
	return entries
}
