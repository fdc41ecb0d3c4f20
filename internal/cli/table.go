package cli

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

// A row is one line of a table.
type row []styled

// A table lines up its rows. It prints them a few hundred at a time, so a list of any length takes little memory.
type table struct {
	out    printer
	rows   []row
	widths []int
}

func (t *table) add(r row) {
	for i, cell := range r {
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], cell.width())
	}
	if t.rows = append(t.rows, r); len(t.rows) == 500 {
		t.flush()
	}
}

// fact adds a label and its value, unless there is none.
func (t *table) fact(label, value string) {
	if value != "" {
		t.add(row{dim(label), plain(value)})
	}
}

func (t *table) flush() {
	for _, r := range t.rows {
		var line strings.Builder
		for i, cell := range r {
			line.WriteString(t.out.paint(cell) + strings.Repeat(" ", t.widths[i]-cell.width()+2))
		}
		fmt.Fprintln(t.out.w, strings.TrimRight(line.String(), " "))
	}
	t.rows = t.rows[:0]
}

func (s styled) width() int { return uniseg.StringWidth(neutralise(s.text, "")) }

// A layout is how one sort of thing is listed for people.
type layout[M proto.Message] struct {
	columns string // The headings, with commas between.
	row     func(M) row
	empty   string // What to do if there is none.
}

// printList prints all the items: as a table, or as one JSON array.
func printList[M proto.Message](c *client, items iter.Seq2[M, error], l layout[M]) error {
	if c.json {
		return printArray(c.out, items)
	}
	t := table{out: c.out}
	defer t.flush()
	for item, err := range items {
		if err != nil {
			return err
		}
		if t.widths == nil {
			t.add(headings(l.columns))
		}
		t.add(l.row(item))
	}
	if t.widths == nil {
		c.notes.say("%s", l.empty)
	}
	return nil
}

func headings(columns string) row {
	var r row
	for column := range strings.SplitSeq(columns, ",") {
		r = append(r, dim(column))
	}
	return r
}

// printArray leaves the array open after an error, so that no script takes a part for the whole.
func printArray[M proto.Message](out printer, items iter.Seq2[M, error]) error {
	before, end := "[\n", "[]"
	for item, err := range items {
		if err != nil {
			return err
		}
		text, err := encodeJSON(item)
		if err != nil {
			return err
		}
		fmt.Fprint(out.w, before, text)
		before, end = ",\n", "\n]"
	}
	_, err := fmt.Fprintln(out.w, end)
	return err
}

func ago(t *timestamppb.Timestamp) styled { return plain(describe.Relative(t.AsTime(), time.Now())) }

// when is a time, exactly and roughly, or "" if there is none.
func when(t *timestamppb.Timestamp) string {
	if t == nil {
		return ""
	}
	return describe.Time(t.AsTime()) + " (" + describe.Relative(t.AsTime(), time.Now()) + ")"
}
