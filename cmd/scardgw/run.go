package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"scardgw/internal/cli/remote"
	"scardgw/internal/cli/script"
	"scardgw/internal/textfile"
)

const maxScriptSize = 16 << 20

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run FILE",
		Short: "Run a script of card commands in one session",
		Long: `Run a script in the form of pcsc-tools' scriptor, then release the card.

Each line is an APDU in hex, "reset" or "exit". "#" starts a comment, and "\"
continues a line. The whole script is checked before anything is sent, and it
stops at a NAK. A FILE of "-" is standard input.`,
		Example: `  scardgw run personalise.txt
  scardgw run --stop-on-error --json personalise.txt
  printf 'reset\n80 10 00 00 08\n' | scardgw run -`,
		Args: wantArgs(cobra.ExactArgs(1), `run needs one FILE, or "-" for standard input`),
	}
	flags := addStepFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		// Ctrl-C must also end a wait for a terminal or a pipe.
		var steps []script.Step
		loaded := make(chan error, 1)
		go func() {
			var err error
			steps, err = loadScript(cmd, args[0], flags.checks())
			loaded <- err
		}()
		select {
		case <-cmd.Context().Done():
			return remote.ErrInterrupted
		case err := <-loaded:
			if err != nil {
				return badInput(err)
			}
			return flags.run(cmd, steps)
		}
	}
	return cmd
}

func loadScript(cmd *cobra.Command, name string, checks script.Checks) ([]script.Step, error) {
	var text string
	var err error
	if name == "-" {
		name = "standard input"
		text, err = textfile.ReadAll(cmd.InOrStdin(), maxScriptSize)
	} else {
		text, err = textfile.Read(name, maxScriptSize)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the script: %w", err)
	}
	steps, err := script.Parse(text, checks)
	if err != nil {
		return nil, fmt.Errorf("nothing was sent; in %s:\n%w", name, err)
	}
	return steps, nil
}
