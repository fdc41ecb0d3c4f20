package console

import (
	"html/template"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/bidi"
)

const popIsolate = "\u2069"

// isolate returns a user's text as HTML that cannot change the direction of the text around it. Templates need it where
// such text shares a line with other text.
//
// A <bdi> element alone is not enough, because browsers implement it with the same control characters that the text may
// contain. So isolate also drops the characters that would end the element's isolation early, and closes the isolates
// that the text leaves open.
func isolate(text string) template.HTML {
	open := 0
	text = strings.Map(func(r rune) rune {
		properties, _ := bidi.LookupRune(r)
		switch class := properties.Class(); {
		case class == bidi.LRI, class == bidi.RLI, class == bidi.FSI:
			open++
		case class == bidi.PDI && open == 0:
			return -1
		case class == bidi.PDI:
			open--
		case class == bidi.B: // The end of a paragraph ends every isolate.
			return ' '
		}
		return r
	}, text)
	escaped := template.HTMLEscapeString(text + strings.Repeat(popIsolate, open))
	return template.HTML("<bdi>" + escaped + "</bdi>") //nolint:gosec // The text has just been escaped.
}

// isolateAll isolates each text, and joins them with commas.
func isolateAll(texts []string) template.HTML {
	var list template.HTML
	for i, text := range texts {
		if i > 0 {
			list += ", "
		}
		list += isolate(text)
	}
	return list
}

// withoutDirectionControls removes the characters that change the direction of text. It is for text that cannot be
// isolated, such as a page's title or a sentence that quotes a receiver.
func withoutDirectionControls(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Bidi_Control, r) {
			return -1
		}
		return r
	}, text)
}
