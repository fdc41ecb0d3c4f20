package output

import (
	"io"
	"iter"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/api/export"
)

// PrintCSV prints items as CSV. It escapes control characters only on a terminal, so that a file has the exact text.
func PrintCSV[M proto.Message](out Printer, items iter.Seq2[M, error]) error {
	if !IsTerminal(out.w) {
		return export.CSV(out.w, items)
	}
	var text strings.Builder
	if err := export.CSV(&text, items); err != nil {
		return err
	}
	_, err := io.WriteString(out.w, Escape(text.String(), "\n"))
	return err
}
