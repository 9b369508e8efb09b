package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/remote"
	"scardgw/internal/cli/script"
)

// stepFlags are the flags that send and run share.
type stepFlags struct {
	*clientFlags
	policy remote.Policy
}

func addStepFlags(cmd *cobra.Command) *stepFlags {
	s := &stepFlags{clientFlags: addClientFlags(cmd)}
	cmd.Flags().BoolVar(&s.policy.Raw, "raw", false, "send exactly what is given: do not check Lc, or follow 61xx and 6Cxx")
	cmd.Flags().BoolVar(&s.policy.StopOnError, "stop-on-error", false, "stop at the first status word that is not a success")
	return s
}

// wantArgs words a wrong number of arguments as what to type.
func wantArgs(check cobra.PositionalArgs, message string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if check(cmd, args) != nil {
			return errors.New(message)
		}
		return nil
	}
}

func (s *stepFlags) checks() script.Checks {
	if s.policy.Raw {
		return script.Lax
	}
	return script.Strict
}

// run prints each result as it comes, or all of them as JSON at the end.
func (s *stepFlags) run(cmd *cobra.Command, steps []script.Step) error {
	out, results := cmd.OutOrStdout(), []resultJSON{}
	err := s.withCard(cmd.Context(), func(ctx context.Context, session *remote.Session) error {
		return session.Run(ctx, steps, s.policy, func(r remote.Result) error {
			if !s.json {
				return printResult(out, r)
			}
			results = append(results, newResultJSON(r))
			return nil
		})
	})
	if !s.json {
		return err
	}
	printErr := printJSON(out, struct {
		Results []resultJSON `json:"results"`
		Error   *failureJSON `json:"error,omitempty"`
	}{results, newFailureJSON(err)})
	if err != nil && printErr == nil {
		return printedError{err}
	}
	return errors.Join(err, printErr)
}

func printResult(w io.Writer, r remote.Result) error {
	const bytesPerRow = 16
	var text strings.Builder
	if r.Step.Reset {
		fmt.Fprintf(&text, "> reset\n< %s\n", explain.Hex(r.Data))
	} else {
		fmt.Fprintf(&text, "> %s\n", explain.Command(r.Step.APDU))
		for _, apdu := range r.FollowUps {
			fmt.Fprintf(&text, "+ %s\n", apdu)
		}
		for row := range slices.Chunk(r.Data, bytesPerRow) {
			fmt.Fprintf(&text, "< %-*s  %s\n", 3*bytesPerRow-1, explain.Hex(row), explain.Text(row))
		}
		_, meaning := r.Status.After(r.Step.APDU)
		fmt.Fprintf(&text, "< %s %s\n", r.Status, meaning)
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// resultJSON is one step's answer: ATR for a reset, and else the rest.
type resultJSON struct {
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

func newResultJSON(r remote.Result) resultJSON {
	if r.Step.Reset {
		return resultJSON{Line: r.Step.Line, ATR: r.Data}
	}
	ok, meaning := r.Status.After(r.Step.APDU)
	return resultJSON{Line: r.Step.Line, exchangeJSON: &exchangeJSON{
		Command: strings.ReplaceAll(explain.Command(r.Step.APDU), " ", ""), FollowUps: r.FollowUps,
		Data: r.Data, Status: r.Status, OK: ok, Meaning: meaning,
	}}
}
