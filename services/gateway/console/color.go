package console

import (
	"encoding/hex"
	"fmt"
	"math"
	"strings"
)

// minContrast is the contrast ratio that WCAG 2 requires of text at level AA.
const minContrast = 4.5

// A color holds the red, green and blue components of an sRGB colour.
type color [3]uint8

// parseColor parses a colour such as #0f766e or #07e. The number sign is optional, because it starts a comment in YAML
// and in a shell.
func parseColor(text string) (color, error) {
	digits := strings.TrimPrefix(strings.TrimSpace(text), "#")
	if len(digits) == 3 {
		digits = string([]byte{digits[0], digits[0], digits[1], digits[1], digits[2], digits[2]})
	}
	components, err := hex.DecodeString(digits)
	if err != nil || len(components) != 3 {
		return color{}, fmt.Errorf("%q is not a colour: give three or six hexadecimal digits, as in 4f46e5", text)
	}
	return color(components), nil
}

func (c color) String() string { return "#" + hex.EncodeToString(c[:]) }

// luminance returns the relative luminance, as WCAG 2 defines it.
func (c color) luminance() float64 {
	linear := func(component uint8) float64 {
		v := float64(component) / 255
		if v <= 0.04045 {
			return v / 12.92
		}
		return math.Pow((v+0.055)/1.055, 2.4)
	}
	return 0.2126*linear(c[0]) + 0.7152*linear(c[1]) + 0.0722*linear(c[2])
}

func contrast(a, b color) float64 {
	x, y := a.luminance()+0.05, b.luminance()+0.05
	return max(x, y) / min(x, y)
}

// textOn returns black or white, whichever has more contrast with the background.
func textOn(background color) color {
	black, white := color{}, color{255, 255, 255}
	if contrast(black, background) > contrast(white, background) {
		return black
	}
	return white
}

// readableOn returns c, darkened or lightened just enough to be read as text on the background.
func (c color) readableOn(background color) color {
	target, mixed := textOn(background), c
	for percent := 1; percent <= 100 && contrast(mixed, background) < minContrast; percent++ {
		for i := range mixed {
			mixed[i] = uint8((int(c[i])*(100-percent) + int(target[i])*percent) / 100)
		}
	}
	return mixed
}

// themeCSS returns the rules that replace the accent colour of console.css. Buttons get the exact colour. Links get a
// shade of it that can be read on --sunken, which of the page's backgrounds gives the least contrast.
func themeCSS(accent color) string {
	light, dark := color{0xf3, 0xf5, 0xf6}, color{0x1d, 0x24, 0x2a}
	return fmt.Sprintf(":root { --accent: %s; --button: %s; --on-accent: %s; }\n"+
		"@media (prefers-color-scheme: dark) { :root { --accent: %s; } }\n",
		accent.readableOn(light), accent, textOn(accent), accent.readableOn(dark))
}
