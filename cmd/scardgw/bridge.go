package main

import (
	"log/slog"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"scardgw/internal/cli/bridge"
)

func newBridgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bridge",
		Short: "Offer a gateway's card to this computer's PC/SC programs",
		Long: `Offer the card of a gateway, or of a Zebra printer, to pcscd as a reader.
It needs vsmartcard's virtual reader, vpcd, and runs until it is interrupted.

vpcd listens on every interface and asks for no password. Block its ports, 35963
and 35964, for other computers.`,
		Example: `  scardgw bridge --addr 192.0.2.7:9100
  scardgw bridge --addr 192.0.2.8:9100 --vpcd 127.0.0.1:35964`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags := addClientFlags(cmd)
	cmd.Flag("json").Usage = "write the log to standard output, as one JSON object a line"
	var opts bridge.Options
	cmd.Flags().StringVar(&opts.VPCD, "vpcd", bridge.DefaultVPCD, "the virtual reader's `HOST:PORT`")
	cmd.Flags().DurationVar(&opts.ProbeInterval, "probe-interval", bridge.DefaultProbeInterval,
		"how often to reset an unused card, to see that it is still there; 0 for never")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		if flags.json {
			log = slog.New(slog.NewJSONHandler(cmd.OutOrStdout(), nil))
		}
		opts.Gateway = flags.Options
		b, err := bridge.New(opts, log)
		if err != nil {
			return badInput(err)
		}
		signal.Ignore(syscall.SIGPIPE) // a log that nobody reads must not leave the card held
		b.Run(cmd.Context())
		return nil
	}
	return cmd
}
