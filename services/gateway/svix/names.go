package svix

import (
	"strings"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

// An idPrefix begins one of Svix's ids. Those have 27 characters after the prefix, and are made from Ringback's 26 by
// appending idSuffix, which keeps their order.
type idPrefix string

const (
	appPrefix      idPrefix = "app_"
	endpointPrefix idPrefix = "ep_"
	messagePrefix  idPrefix = "msg_"
	attemptPrefix  idPrefix = "atmpt_"

	idSuffix = "0"
)

func (p idPrefix) format(value id.ID) string { return string(p) + value.String() + idSuffix }

func (p idPrefix) parse(text string) (id.ID, bool) {
	text, hasSuffix := strings.CutSuffix(text, idSuffix)
	value, ok := id.Prefix(p).Parse(text)
	return value, ok && hasSuffix && !value.IsZero()
}

// from converts an id of the gRPC API.
func (p idPrefix) from(native id.Prefix, text string) string {
	value, _ := native.Parse(text)
	return p.format(value)
}

func (s *server) newID(p idPrefix) string { return p.format(s.ids.New(time.Now())) }

// checkName validates a uid, a channel, a feature flag or the name of an event type.
func (s *server) checkName(field, name string) error {
	if !s.name.MatchString(name) {
		return invalid(field, "must have from 1 to 256 of the characters A-Z, a-z, 0-9, hyphen, underscore and dot")
	}
	return nil
}

// checkUID validates an optional uid, which must not look like one of the ids with the given prefix.
func (s *server) checkUID(field string, uid optional[string], p idPrefix) error {
	if !uid.set {
		return nil
	}
	if strings.HasPrefix(uid.value, string(p)) {
		return invalid(field, "must not begin with %s, as ids do", p)
	}
	return s.checkName(field, uid.value)
}

// checkNames validates an optional list of from 1 to limit names.
func (s *server) checkNames(field string, names optional[[]string], limit int) error {
	if names.set && (len(names.value) == 0 || len(names.value) > limit) {
		return invalid(field, "must have from 1 to %d entries: send null for none", limit)
	}
	for _, name := range names.value {
		if err := s.checkName(field, name); err != nil {
			return err
		}
	}
	return nil
}
