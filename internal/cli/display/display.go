// Package display prints what the client commands have learnt, for people and
// as JSON.
package display

import (
	"fmt"
	"io"
	"text/tabwriter"

	"scardgw/internal/carddata"
)

// Table writes labels and values in two columns.
func Table(w io.Writer, fields []carddata.Field) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, field := range fields {
		fmt.Fprintf(table, "%s\t%s\n", field.Label, field.Value)
	}
	return table.Flush()
}

// Progress is a line on a terminal that shows how far a read has come.
type Progress struct{ Screen io.Writer }

// Show replaces the line.
func (p Progress) Show(done, total int) {
	p.overwrite(fmt.Sprintf("Reading: %d of %d bytes (%d%%)", done, total, 100*done/total))
}

// Clear removes the line.
func (p Progress) Clear() { p.overwrite("") }

// overwrite needs no escape sequences, which old Windows consoles lack.
func (p Progress) overwrite(text string) { fmt.Fprintf(p.Screen, "\r%-40s\r", text) }
