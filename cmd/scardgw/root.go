package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "scardgw",
		Short: "A gateway from Zebra's S-CARD commands to a smart card reader",
		Example: `  scardgw serve                  start a gateway with a simulated card
  scardgw atr                    reset the card and explain its answer
  scardgw send 80 10 00 00 08    send a command to the card`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("scardgw {{.Version}}\n")
	root.AddCommand(
		newServeCommand(),
		newServiceCommand(),
		newSimCommand(),
		newDoctorCommand(),
		newATRCommand(),
		newSendCommand(),
		newRunCommand(),
		newDumpCommand(),
		newBridgeCommand(),
		newVersionCommand(),
	)
	return root
}

// execute runs a command line, prints its failure once, and returns the exit code.
func execute(ctx context.Context, root *cobra.Command, args []string) int {
	// Cobra's errors have no type, so any from before a command's start counts
	// as a mistake on the command line.
	started := false
	noteStart(root, &started)
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !started {
		err = badInput(fmt.Errorf("%s\nsee '%s --help'", strings.TrimSpace(err.Error()), cmd.CommandPath()))
	}
	if err != nil {
		printFailure(cmd, args, err)
	}
	return exitCode(err)
}

func noteStart(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
	for _, sub := range cmd.Commands() {
		noteStart(sub, started)
	}
}
