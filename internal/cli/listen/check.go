package listen

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/delivery/profile"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// tolerance is the maximum difference between a signed timestamp and the local clock.
const tolerance = 5 * time.Minute

// detectProfile infers the profile from a request. A dps request looks the same as a standard one. If a key is
// configured, every request is treated as signed, so that an unsigned request fails its check.
func (r *receiver) detectProfile(header http.Header, body []byte) pb.Profile {
	switch {
	case header.Get("Svix-Id") != "":
		return pb.Profile_PROFILE_SVIX
	case r.Key != "", header.Get("Webhook-Id") != "":
		return pb.Profile_PROFILE_STANDARD
	case header.Get("Crossref-Notify-Endpoint") != "":
		return pb.Profile_PROFILE_CROSSREF
	case len(body) == 0:
		return pb.Profile_PROFILE_ORCID
	default:
		return pb.Profile_PROFILE_NOTIFY
	}
}

func (r *receiver) check(a *Arrival, kind pb.Profile) {
	a.require(a.Method == http.MethodPost, "", "the method is not POST")
	token, hasBearer := strings.CutPrefix(a.Header.Get("Authorization"), "Bearer ")
	if r.Bearer != "" {
		a.require(hasBearer && token == r.Bearer, "the bearer token is right", "the bearer token is missing or wrong")
	}
	switch kind {
	case pb.Profile_PROFILE_CROSSREF:
		checkCrossref(a)
	case pb.Profile_PROFILE_ORCID:
		a.require(len(a.Body) == 0 && a.Header.Get("Content-Type") == "", "it is an empty POST",
			"it has a body or a Content-Type")
	case pb.Profile_PROFILE_NOTIFY:
		a.require(strings.HasPrefix(a.Header.Get("Content-Type"), "application/json") && json.Valid(a.Body),
			"the body is JSON", "the body is not JSON")
		if r.Bearer == "" && a.require(hasBearer, "", "there is no bearer token") {
			a.Unchecked = append(a.Unchecked, "the bearer token is not compared: give --bearer")
		}
	case pb.Profile_PROFILE_SVIX:
		checkSigned(a, "svix-", r.Key)
	default:
		checkSigned(a, "webhook-", r.Key)
	}
}

// checkSigned checks the three signature headers whose names have the given prefix.
func checkSigned(a *Arrival, prefix, key string) {
	id, timestamp := a.Header.Get(prefix+"id"), a.Header.Get(prefix+"timestamp")
	signatures := a.Header.Get(prefix + "signature")
	if !a.require(id != "" && timestamp != "" && signatures != "", "",
		prefix+"id, "+prefix+"timestamp or "+prefix+"signature is missing") {
		return
	}
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	a.require(err == nil && a.Time.Sub(time.Unix(seconds, 0)).Abs() <= tolerance, "",
		"the timestamp is more than 5 minutes off")
	if key == "" {
		a.Unchecked = append(a.Unchecked, "the signature is not verified: give --secret")
		return
	}
	a.require(profile.Verify(key, id, timestamp, signatures, a.Body) == nil, "the signature is right",
		"no signature matches the secret")
}

func checkCrossref(a *Arrival) {
	before := len(a.Failed)
	a.require(len(a.Body) == 0, "", "it has a body")
	a.require(a.Header.Get("Crossref-Notify-Endpoint") != "", "", "CROSSREF-NOTIFY-ENDPOINT is missing")
	retrieve, err := url.Parse(a.Header.Get("Crossref-Retrieve-Url"))
	a.require(err == nil && retrieve.Host != "", "", "CROSSREF-RETRIEVE-URL is not a URL")
	for _, name := range []string{"CROSSREF-SERVICE-DATE", "CROSSREF-RETRIEVE-URL-EXPIRATION-DATE"} {
		_, err := http.ParseTime(a.Header.Get(name))
		a.require(err == nil, "", name+" is not an HTTP date")
	}
	if len(a.Failed) == before {
		a.Passed = append(a.Passed, "the headers are complete")
	}
}

// require records the result of a check and returns ok. It records nothing for a success if passed is empty.
func (a *Arrival) require(ok bool, passed, failed string) bool {
	switch {
	case !ok:
		a.Failed = append(a.Failed, failed)
	case passed != "":
		a.Passed = append(a.Passed, passed)
	}
	return ok
}
