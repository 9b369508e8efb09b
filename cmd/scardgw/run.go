package main

import (
	"github.com/spf13/cobra"

	"scardgw/internal/cli/remote"
	"scardgw/internal/cli/script"
)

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
			steps, err = script.Load(args[0], cmd.InOrStdin(), flags.checks())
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
