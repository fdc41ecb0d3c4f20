package output

import (
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/rivo/uniseg"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/describe"
)

// Row is one line of a table.
type Row []Styled

// Table prints rows in aligned columns. It flushes every 500 rows, so that a long list needs little memory.
type Table struct {
	out    Printer
	rows   []Row
	widths []int
}

// NewTable returns an empty table that prints to out. Call Flush after adding the last row.
func NewTable(out Printer) *Table { return &Table{out: out} }

// Add adds a row.
func (t *Table) Add(r Row) {
	for i, cell := range r {
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], cell.width())
	}
	t.rows = append(t.rows, r)
	if len(t.rows) == 500 {
		t.Flush()
	}
}

// AddField adds a row with a label and a value. It does nothing if the value is empty.
func (t *Table) AddField(label, value string) {
	if value != "" {
		t.Add(Row{Dim(label), Plain(value)})
	}
}

// Flush prints the rows that have not been printed yet.
func (t *Table) Flush() {
	for _, r := range t.rows {
		var line strings.Builder
		for i, cell := range r {
			line.WriteString(t.out.paint(cell) + strings.Repeat(" ", t.widths[i]-cell.width()+2))
		}
		fmt.Fprintln(t.out.w, strings.TrimRight(line.String(), " "))
	}
	t.rows = t.rows[:0]
}

func (s Styled) width() int { return uniseg.StringWidth(Escape(s.Text, "")) }

// Layout describes how to list messages of type M as a table.
type Layout[M proto.Message] struct {
	Columns string // The column headings, separated by commas.
	Row     func(M) Row
	Empty   string // The message to print if there are no items.
}

// PrintTable prints items to out as a table. If there are none, it prints l.Empty to errOut.
func PrintTable[M proto.Message](out, errOut Printer, items iter.Seq2[M, error], l Layout[M]) error {
	t := NewTable(out)
	defer t.Flush()
	for item, err := range items {
		if err != nil {
			return err
		}
		if t.widths == nil {
			t.Add(Headings(l.Columns))
		}
		t.Add(l.Row(item))
	}
	if t.widths == nil {
		errOut.Linef("%s", l.Empty)
	}
	return nil
}

// Headings returns a header row for column names that are separated by commas.
func Headings(columns string) Row {
	var r Row
	for column := range strings.SplitSeq(columns, ",") {
		r = append(r, Dim(column))
	}
	return r
}

// PrintArray prints items as a JSON array. After an error it leaves the array unterminated, so that a script cannot
// mistake a partial list for a complete one.
func PrintArray[M proto.Message](out Printer, items iter.Seq2[M, error]) error {
	before, end := "[\n", "[]"
	for item, err := range items {
		if err != nil {
			return err
		}
		text, err := EncodeJSON(item)
		if err != nil {
			return err
		}
		fmt.Fprint(out.w, before, text)
		before, end = ",\n", "\n]"
	}
	_, err := fmt.Fprintln(out.w, end)
	return err
}

// Ago returns a table cell with t relative to now, such as "5 min ago".
func Ago(t *timestamppb.Timestamp) Styled { return Plain(describe.Relative(t.AsTime(), time.Now())) }

// Timestamp formats t both exactly and relative to now. It returns "" if t is nil.
func Timestamp(t *timestamppb.Timestamp) string {
	if t == nil {
		return ""
	}
	return describe.Time(t.AsTime()) + " (" + describe.Relative(t.AsTime(), time.Now()) + ")"
}
