package display

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/remote"
)

// Result writes one step and the card's answer.
func Result(w io.Writer, r remote.Result) error {
	if r.Step.Reset {
		_, err := fmt.Fprintf(w, "> reset\n< %s\n", explain.Hex(r.Data))
		return err
	}
	var text strings.Builder
	fmt.Fprintf(&text, "> %s\n", explain.Command(r.Step.APDU))
	for _, apdu := range r.FollowUps {
		fmt.Fprintf(&text, "+ %s\n", apdu)
	}
	if masked, holdsCode := explain.MaskedResponse(r.Step.APDU, r.Data); holdsCode {
		fmt.Fprintf(&text, "< %s\n", masked)
	} else {
		writeRows(&text, r.Data)
	}
	_, meaning := r.Status.After(r.Step.APDU)
	_, err := fmt.Fprintf(w, "%s< %s %s\n", text.String(), r.Status, meaning)
	return err
}

func writeRows(text *strings.Builder, data []byte) {
	const bytesPerRow = 16
	for row := range slices.Chunk(data, bytesPerRow) {
		fmt.Fprintf(text, "< %-*s  %s\n", 3*bytesPerRow-1, explain.Hex(row), explain.Text(row))
	}
}

// ResultJSON is one step's answer: ATR for a reset, and else the rest.
type ResultJSON struct {
	Line int         `json:"line,omitempty"`
	ATR  explain.Hex `json:"atr,omitempty"`
	*exchangeJSON
}

type exchangeJSON struct {
	Command   string         `json:"command"`
	FollowUps []explain.Hex  `json:"follow_ups,omitempty"`
	Data      explain.Hex    `json:"data"`
	Status    explain.Status `json:"sw"`
	OK        bool           `json:"ok"`
	Meaning   string         `json:"meaning"`
}

// NewResultJSON returns the form of r that scripts read.
func NewResultJSON(r remote.Result) ResultJSON {
	if r.Step.Reset {
		return ResultJSON{Line: r.Step.Line, ATR: r.Data}
	}
	ok, meaning := r.Status.After(r.Step.APDU)
	return ResultJSON{Line: r.Step.Line, exchangeJSON: &exchangeJSON{
		Command: strings.ReplaceAll(explain.Command(r.Step.APDU), " ", ""), FollowUps: r.FollowUps,
		Data: r.Data, Status: r.Status, OK: ok, Meaning: meaning,
	}}
}
