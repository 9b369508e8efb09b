package main

import (
	"github.com/spf13/cobra"

	"scardgw/internal/cli/script"
)

func newSendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send HEX...",
		Short: "Send commands to the card and explain its answers",
		Long: `Send APDUs to the card behind a gateway in one session, then release the card.

The arguments are the pieces of one APDU, or one APDU each; their lengths tell
which. Hex may hold spaces, colons, commas and 0x. Other users of this machine
can see arguments, so give a PIN to "scardgw run -" instead.`,
		Example: `  scardgw send 80 10 00 00 08
  scardgw send 00A4000C023F00 00B0000008
  scardgw send --json "00 B0 00 00 00"`,
		Args:              wantArgs(cobra.MinimumNArgs(1), "send needs a command in hex, such as 8010000008"),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags := addStepFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		steps, err := script.FromArgs(args, flags.checks())
		if err != nil {
			return badInput(err)
		}
		return flags.run(cmd, steps)
	}
	return cmd
}
