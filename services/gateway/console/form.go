package console

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// endpointForm holds the fields of the endpoint form as the user typed them, so that a rejected form can be shown again
// unchanged.
type endpointForm struct {
	ID, URL, Description, Profile           string
	EventTypes                              []string // None means all.
	Subjects, Filter, Headers               string
	Metadata                                metadataForm
	Auth, Token, Username, Password         string
	Timeout, RetryDelays, MaxInFlight, Rate string
	Ordered, RawBody                        bool
	Certificate, PrivateKey                 string
	HadCertificate                          bool // The endpoint had a client certificate when the form was opened.
	Signature                               signatureForm
	Options                                 optionsForm
}

// keepAuth is the Auth value that leaves the credentials unchanged. It is used for the methods that the form has no
// fields for: OAuth2 and auth.mtls.
const keepAuth = "keep"

func fillEndpointForm(e *pb.Endpoint) endpointForm {
	policy := e.GetPolicy()
	f := endpointForm{
		URL: e.GetUrl(), Description: e.GetDescription(), Profile: describe.Enum(e.GetProfile()),
		Subjects: strings.Join(e.GetSubjects(), "\n"), Filter: e.GetFilter(),
		Token: e.GetAuth().GetBearer(), Username: e.GetAuth().GetBasic().GetUsername(),
		Password:    e.GetAuth().GetBasic().GetPassword(),
		RetryDelays: describe.Delays(policy.GetRetryDelays()), Ordered: e.GetEffectivePolicy().GetOrdered(),
		RawBody: e.GetRawBody(), Signature: fillSignatureForm(e.GetSignature()), Options: fillOptionsForm(e),
		Metadata: fillMetadataForm(e.GetMetadata()),
	}
	if pair := e.GetClientCertificate(); pair != nil {
		f.Certificate, f.PrivateKey, f.HadCertificate = pair.GetCertificate(), pair.GetPrivateKey(), true
	}
	if !slices.Equal(e.GetEventTypes(), []string{"*"}) {
		f.EventTypes = e.GetEventTypes()
	}
	for _, name := range slices.Sorted(maps.Keys(e.GetHeaders())) {
		f.Headers += name + ": " + e.GetHeaders()[name] + "\n"
	}
	switch e.GetAuth().GetMethod().(type) {
	case nil:
	case *pb.Auth_Bearer:
		f.Auth = "bearer"
	case *pb.Auth_Basic:
		f.Auth = "basic"
	default:
		f.Auth = keepAuth
	}
	if policy.GetTimeout() != nil {
		f.Timeout = describe.Duration(policy.GetTimeout().AsDuration())
	}
	if maxInFlight := policy.GetMaxInFlight(); maxInFlight != 0 {
		f.MaxInFlight = fmt.Sprint(maxInFlight)
	}
	if policy != nil && policy.RatePerSecond != nil {
		f.Rate = fmt.Sprint(policy.GetRatePerSecond())
	}
	return f
}

func readEndpointForm(values url.Values) endpointForm {
	get := func(name string) string { return strings.TrimSpace(values.Get(name)) }
	return endpointForm{
		ID: get("id"), URL: get("url"), Description: strings.ReplaceAll(get("description"), "\r\n", "\n"),
		Profile:    get("profile"),
		Metadata:   readMetadataForm(values),
		EventTypes: slices.Concat(values["event_types"], lines(get("other_types"))),
		Subjects:   get("subjects"), Filter: get("filter"), Headers: get("headers"),
		Auth: get("auth"), Token: get("token"), Username: get("username"), Password: values.Get("password"),
		Timeout: get("timeout"), RetryDelays: get("retry_delays"), MaxInFlight: get("max_in_flight"),
		Rate:    get("rate_per_second"),
		Ordered: values.Has("ordered"), RawBody: values.Has("raw_body"),
		Certificate: strings.ReplaceAll(values.Get("certificate"), "\r\n", "\n"), PrivateKey: get("private_key"),
		HadCertificate: values.Has("had_certificate"), Signature: readSignatureForm(values),
		Options: readOptionsForm(values),
	}
}

// fields returns the update mask for saving the form. Other fields of the endpoint stay unchanged.
func (f endpointForm) fields() []string {
	fields := []string{
		"url", "description", "profile", "event_types", "subjects", "filter", "headers", "raw_body",
		"policy.timeout", "policy.retry_delays", "policy.max_in_flight", "policy.rate_per_second", "policy.ordered",
		"polling", "policy.order_by", "policy.batch",
	}
	if f.Metadata.changed() {
		fields = append(fields, "metadata")
	}
	if f.Auth != keepAuth {
		fields = append(fields, "auth")
	}
	if f.HadCertificate || f.hasCertificate() {
		fields = append(fields, "client_certificate")
	}
	if f.Signature.Existed || f.Signature.isSet() {
		fields = append(fields, "signature")
	}
	return fields
}

// hasCertificate reports whether the form sets a client certificate. Emptying the certificate's field is enough to
// remove it, even if the other field still holds the masked key.
func (f endpointForm) hasCertificate() bool {
	return strings.TrimSpace(f.Certificate) != "" || f.PrivateKey != "" && f.PrivateKey != secret.Mask
}

func (f endpointForm) endpoint() (*pb.Endpoint, error) {
	e := &pb.Endpoint{
		Id: f.ID, Url: f.URL, Description: f.Description, EventTypes: f.EventTypes,
		Subjects: lines(f.Subjects), Filter: f.Filter, RawBody: f.RawBody, Headers: map[string]string{},
	}
	if f.Profile != "" {
		profile, err := lenient.Enum(e.GetProfile().Descriptor(), f.Profile)
		if err != nil {
			return nil, invalid("profile", err)
		}
		e.Profile = pb.Profile(profile)
	}
	for _, line := range lines(f.Headers) {
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return nil, invalid("headers", errors.New("write each on a line of its own, as Name: value"))
		}
		e.Headers[strings.TrimSpace(name)] = strings.TrimSpace(value)
	}
	switch f.Auth {
	case "bearer":
		e.Auth = &pb.Auth{Method: &pb.Auth_Bearer{Bearer: f.Token}}
	case "basic":
		e.Auth = &pb.Auth{Method: &pb.Auth_Basic{Basic: &pb.BasicAuth{Username: f.Username, Password: f.Password}}}
	}
	if f.hasCertificate() {
		e.ClientCertificate = &pb.ClientCertificate{Certificate: f.Certificate, PrivateKey: f.PrivateKey}
	}
	var err error
	e.Signature, err = f.Signature.signature()
	if err != nil {
		return nil, err
	}
	e.Metadata, err = f.Metadata.entries()
	if err != nil {
		return nil, err
	}
	e.Policy, err = f.policy()
	if err != nil {
		return nil, err
	}
	return e, f.Options.apply(e)
}

func (f endpointForm) policy() (*pb.Policy, error) {
	policy := &pb.Policy{}
	if f.Ordered {
		policy.Ordered = new(true)
	}
	if f.Timeout != "" {
		timeout, err := lenient.Duration(f.Timeout)
		if err != nil {
			return nil, invalid("policy.timeout", err)
		}
		policy.Timeout = durationpb.New(timeout)
	}
	for text := range strings.FieldsSeq(strings.ReplaceAll(f.RetryDelays, ",", " ")) {
		delay, err := lenient.Duration(text)
		if err != nil {
			return nil, invalid("policy.retry_delays", err)
		}
		policy.RetryDelays = append(policy.RetryDelays, durationpb.New(delay))
	}
	if f.MaxInFlight != "" {
		maxInFlight, err := strconv.ParseInt(f.MaxInFlight, 10, 32)
		if err != nil {
			return nil, invalid("policy.max_in_flight", errors.New("must be a whole number"))
		}
		policy.MaxInFlight = new(int32(maxInFlight))
	}
	if f.Rate != "" {
		rate, err := strconv.ParseFloat(f.Rate, 64)
		if err != nil {
			return nil, invalid("policy.rate_per_second", errors.New("must be a number"))
		}
		policy.RatePerSecond = &rate
	}
	return policy, nil
}

// lines returns the trimmed, non-blank lines of text.
func lines(text string) []string {
	var all []string
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" {
			all = append(all, line)
		}
	}
	return all
}
