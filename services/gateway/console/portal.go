package console

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Settings holds the values of the --console-* flags, as the operator wrote them.
type Settings struct {
	Name, LogoFile, Color    string
	Profiles, FrameAncestors []string
}

// A Portal adapts the console to the product that embeds it. The zero value has Ringback's own look, offers customers
// the standard profile, and cannot be framed.
type Portal struct {
	name           string
	logo           *asset
	theme          *asset // A style sheet that sets the accent colour.
	profiles       []pb.Profile
	frameAncestors []string
}

// NewPortal validates the settings and reads the logo. Its errors name the flag.
func NewPortal(s Settings) (p Portal, err error) {
	p.name = strings.TrimSpace(s.Name)
	if s.LogoFile != "" {
		p.logo, err = readLogo(s.LogoFile)
		if err != nil {
			return Portal{}, fmt.Errorf("--console-logo-file: %w", err)
		}
	}
	if s.Color != "" {
		accent, err := parseColor(s.Color)
		if err != nil {
			return Portal{}, fmt.Errorf("--console-color: %w", err)
		}
		p.theme = &asset{"text/css; charset=utf-8", []byte(themeCSS(accent))}
	}
	for _, name := range listItems(s.Profiles) {
		number, err := lenient.Enum(pb.Profile(0).Descriptor(), name)
		if err != nil {
			return Portal{}, fmt.Errorf("--console-profiles: %w", err)
		}
		profile := max(pb.Profile(number), pb.Profile_PROFILE_STANDARD) // An unspecified profile means standard.
		if !slices.Contains(p.profiles, profile) {
			p.profiles = append(p.profiles, profile)
		}
	}
	for _, text := range listItems(s.FrameAncestors) {
		origin, err := parseOrigin(text)
		if err != nil {
			return Portal{}, fmt.Errorf("--console-frame-ancestors: %w", err)
		}
		p.frameAncestors = append(p.frameAncestors, origin)
	}
	return p, nil
}

// customerProfiles returns the profiles that customers are offered, with the default first. The caller may modify it.
func (p Portal) customerProfiles() []pb.Profile {
	if len(p.profiles) == 0 {
		return []pb.Profile{pb.Profile_PROFILE_STANDARD}
	}
	return slices.Clone(p.profiles)
}

// listItems splits the values of a list flag at commas and spaces.
func listItems(values []string) []string {
	return strings.FieldsFunc(strings.Join(values, ","), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// parseOrigin returns an origin in the form that a content security policy needs. Its host may start with "*.".
func parseOrigin(text string) (string, error) {
	u, err := url.Parse(strings.ToLower(text))
	host := regexp.MustCompile(`^(\*\.[a-z0-9-]+\.)?[a-z0-9-]+(\.[a-z0-9-]+)*(:\d+)?$`)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || !host.MatchString(u.Host) || u.User != nil ||
		strings.TrimSuffix(u.Path, "/")+u.RawQuery+u.Fragment != "" {
		return "", fmt.Errorf("%q is not an origin: write it in ASCII and without a path, "+
			"as in https://app.example.org or https://*.example.org", text)
	}
	return u.Scheme + "://" + u.Host, nil
}
