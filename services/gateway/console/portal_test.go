package console

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestPortalSettingsAreNormalized(t *testing.T) {
	p, err := NewPortal(Settings{
		Profiles:       []string{"DPS, standard", "dps"},
		FrameAncestors: []string{"HTTPS://App.Example.org/ https://*.example.org", "http://localhost:7430"},
	})
	require.NoError(t, err)
	require.Equal(t, []pb.Profile{pb.Profile_PROFILE_DPS, pb.Profile_PROFILE_STANDARD}, p.customerProfiles())
	require.Equal(t, []string{"https://app.example.org", "https://*.example.org", "http://localhost:7430"},
		p.frameAncestors)
	require.Equal(t, []pb.Profile{pb.Profile_PROFILE_STANDARD}, Portal{}.customerProfiles())
}

func TestInvalidPortalSettingsAreRejected(t *testing.T) {
	for _, origin := range []string{
		"*", "https://*", "https://*.org", "example.org", "https:", "ftp://example.org", "https://example.org/app",
		"https://example.org;script-src", "https://user@example.org", "'self'", "https://blåbær.example",
	} {
		_, err := NewPortal(Settings{FrameAncestors: []string{origin}})
		require.ErrorContains(t, err, "--console-frame-ancestors", origin)
	}
	for _, text := range []string{"red", "#12345", "#", "123456;}"} {
		_, err := NewPortal(Settings{Color: text})
		require.ErrorContains(t, err, "--console-color", text)
	}
	_, err := NewPortal(Settings{Profiles: []string{"fax"}})
	require.ErrorContains(t, err, "is not one of standard")
	_, err = NewPortal(Settings{LogoFile: t.TempDir()})
	require.ErrorContains(t, err, "--console-logo-file")
}

func TestLogoFormatIsDetectedFromItsContent(t *testing.T) {
	const svg, png = `<svg xmlns="http://www.w3.org/2000/svg"><g/></svg>`, "\x89PNG\r\n\x1a\n"
	const withEntity = `<!DOCTYPE svg [<!ENTITY ns "http://www.w3.org/2000/svg">]><svg xmlns="&ns;"/>`
	read := func(content string) (*asset, error) {
		path := filepath.Join(t.TempDir(), "logo.txt")
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		return readLogo(path)
	}
	for want, contents := range map[string][]string{
		"image/png": {png},
		"image/svg+xml": {
			svg, "\uFEFF" + svg, withEntity, "<?xml version='1.0' encoding='ISO-8859-1'?>\r\n<!-- \xe5 -->" + svg,
		},
	} {
		for _, content := range contents {
			logo, err := read(content)
			require.NoError(t, err, content)
			require.Equal(t, &asset{want, []byte(content)}, logo)
		}
	}
	for _, content := range []string{"", "<svg/>", "<html/>", svg[:len(svg)-6], png + strings.Repeat("x", maxLogoBytes)} {
		_, err := read(content)
		require.Error(t, err, "%.50s", content)
	}
}

func TestEveryAccentColorStaysReadable(t *testing.T) {
	require.InDelta(t, 21, contrast(color{}, color{255, 255, 255}), 0.001)
	require.InDelta(t, 4.54, contrast(color{0x76, 0x76, 0x76}, color{255, 255, 255}), 0.01)
	for _, text := range []string{"#000", "fff", "#FFEE00", "777777", "4f46e5"} {
		accent, err := parseColor(text)
		require.NoError(t, err)
		require.GreaterOrEqual(t, contrast(textOn(accent), accent), minContrast)
		for _, background := range []color{{0xf3, 0xf5, 0xf6}, {0x1d, 0x24, 0x2a}} {
			require.GreaterOrEqual(t, contrast(accent.readableOn(background), background), minContrast)
		}
	}
	require.Contains(t, themeCSS(color{0x4f, 0x46, 0xe5}), "--accent: #4f46e5; --button: #4f46e5; --on-accent: #ffffff;")
}
