package svix

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func badParam(name, expected string) error {
	return badRequest("generic_error", "the query parameter %s must be %s", name, expected)
}

func (c *call) textParam(name string) (string, error) {
	if !utf8.ValidString(c.params.Get(name)) {
		return "", badParam(name, "UTF-8")
	}
	return c.params.Get(name), nil
}

func (c *call) boolParam(name string, byDefault bool) (bool, error) {
	if c.params.Get(name) == "" {
		return byDefault, nil
	}
	value, err := strconv.ParseBool(c.params.Get(name))
	if err != nil {
		return false, badParam(name, "true or false")
	}
	return value, nil
}

// choiceParam returns a number that must be one of the choices, or nil if the parameter is absent.
func (c *call) choiceParam(name, expected string, choices ...int) (*int, error) {
	if c.params.Get(name) == "" {
		return nil, nil
	}
	value, err := strconv.Atoi(c.params.Get(name))
	if err != nil || !slices.Contains(choices, value) {
		return nil, badParam(name, expected)
	}
	return &value, nil
}

// timeParam returns the zero time if the parameter is absent.
func (c *call) timeParam(name string) (time.Time, error) {
	if c.params.Get(name) == "" {
		return time.Time{}, nil
	}
	// A plus sign that was not percent-encoded arrives as a space.
	value, err := time.Parse(time.RFC3339, strings.ReplaceAll(c.params.Get(name), " ", "+"))
	if err != nil {
		return value, badParam(name, "a time such as 2026-03-03T08:05:09Z")
	}
	return value, nil
}

// filters holds the parameters of the lists of messages and attempts.
type filters struct {
	from, until *timestamppb.Timestamp // As in the gRPC API: from is included, and until is not.
	channel     string
	eventTypes  []string
	status      *int
	codeClass   *int
	withContent bool
}

func (c *call) filters() (filters, error) {
	after, afterErr := c.timeParam("after")
	before, beforeErr := c.timeParam("before")
	channel, channelErr := c.textParam("channel")
	status, statusErr := c.choiceParam("status", "from 0 to 4", 0, 1, 2, 3, 4)
	class, classErr := c.choiceParam("status_code_class", "0, 100, 200, 300, 400 or 500", 0, 100, 200, 300, 400, 500)
	withContent, contentErr := c.boolParam("with_content", true)
	f := filters{channel: channel, status: status, codeClass: class, withContent: withContent}
	if !after.IsZero() {
		f.from = timestamppb.New(after.Add(time.Nanosecond))
	}
	if !before.IsZero() {
		f.until = timestamppb.New(before)
		if !after.Before(before) {
			f.from = f.until // Nothing matches.
		}
	}
	for _, list := range slices.Concat(c.params["event_types"], c.params["event_types[]"]) {
		f.eventTypes = append(f.eventTypes, strings.FieldsFunc(strings.ToValidUTF8(list, "?"), isComma)...)
	}
	return f, cmp.Or(afterErr, beforeErr, channelErr, statusErr, classErr, contentErr)
}

func isComma(r rune) bool { return r == ',' }

// onlyType returns the event type that the gRPC API can filter by, or "" unless exactly one was asked for.
func (f filters) onlyType() string {
	if len(f.eventTypes) != 1 {
		return ""
	}
	return f.eventTypes[0]
}

func (f filters) selectsEvents() bool { return f.channel != "" || len(f.eventTypes) > 0 }

func (f filters) matchesEvent(event *pb.Event) bool {
	return (f.channel == "" || slices.Contains(event.GetSubjects(), f.channel)) &&
		(len(f.eventTypes) == 0 || slices.Contains(f.eventTypes, event.GetType()))
}

func (f filters) matchesStatus(s state) bool { return f.status == nil || *f.status == int(s.Status) }

func (f filters) matchesTime(t time.Time) bool {
	return (f.from == nil || !t.Before(f.from.AsTime())) && (f.until == nil || t.Before(f.until.AsTime()))
}
