package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"scardgw/internal/cli/remote"
	"scardgw/scard"
)

// The exit codes. Scripts depend on them, and docs/commands.md lists them.
const (
	exitOK          = 0
	exitFailure     = 1
	exitBadInput    = 2
	exitConnect     = 3
	exitNotRun      = 4
	exitUnknown     = 5
	exitStatus      = 6
	exitInterrupted = 130 // as shells report Ctrl-C
)

// exitKinds names each code in JSON.
var exitKinds = map[int]string{
	exitFailure:     "failure",
	exitBadInput:    "input",
	exitConnect:     "connect",
	exitNotRun:      "nak",
	exitUnknown:     "unknown",
	exitStatus:      "status",
	exitInterrupted: "interrupted",
}

// inputError is a mistake in the command line or in a file that it names.
type inputError struct{ error }

func (e inputError) Unwrap() error { return e.error }

// badInput marks err as the user's mistake, found before anything was sent.
func badInput(err error) error { return inputError{err} }

// printedError is a failure that a command has put into its own JSON output.
type printedError struct{ error }

func (e printedError) Unwrap() error { return e.error }

func asPrinted(err error) error {
	if err == nil {
		return nil
	}
	return printedError{err}
}

func exitCode(err error) int {
	_, isInput := errors.AsType[inputError](err)
	_, isNAK := errors.AsType[*scard.Error](err)
	switch {
	case err == nil:
		return exitOK
	case errors.Is(err, remote.ErrUnknown):
		return exitUnknown
	case errors.Is(err, remote.ErrInterrupted):
		return exitInterrupted
	case isInput, errors.Is(err, remote.ErrBadOption):
		return exitBadInput
	case errors.Is(err, remote.ErrConnect):
		return exitConnect
	case isNAK:
		return exitNotRun
	case errors.Is(err, remote.ErrStatus):
		return exitStatus
	}
	return exitFailure
}

// failureJSON is the "error" member of a command's JSON output.
type failureJSON struct {
	Kind     string `json:"kind"`
	ExitCode int    `json:"exit_code"`
	NAK      string `json:"nak,omitempty"`
	Message  string `json:"message"`
}

func newFailureJSON(err error) *failureJSON {
	if err == nil {
		return nil
	}
	code := exitCode(err)
	failure := &failureJSON{Kind: exitKinds[code], ExitCode: code, Message: err.Error()}
	if nak, ok := errors.AsType[*scard.Error](err); ok {
		failure.NAK = nak.Code.String()
	}
	return failure
}

// printFailure writes err as JSON to standard output if --json was given, and
// else as text to standard error.
func printFailure(cmd *cobra.Command, args []string, err error) {
	if _, printed := errors.AsType[printedError](err); printed {
		return
	}
	// A mistyped flag keeps the flags after it from being parsed.
	asJSON, _ := cmd.Flags().GetBool("json")
	if asJSON || slices.Contains(args, "--json") {
		printErr := printJSON(cmd.OutOrStdout(), map[string]*failureJSON{"error": newFailureJSON(err)})
		if printErr == nil {
			return
		}
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "scardgw:", strings.ReplaceAll(err.Error(), "\n", "\n  "))
}

// printJSON writes one indented document.
func printJSON[T any](w io.Writer, document T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(document)
}
