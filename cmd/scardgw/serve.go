package main

import (
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"scardgw/config"
	"scardgw/internal/logging"
	"scardgw/internal/service"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the gateway",
		Long: `Run the gateway until SIGTERM or Ctrl-C.

Each setting comes from its flag, or else a variable such as SCARDGW_MAX_BAUD,
or else the YAML file. Without a reader, the gateway serves a simulated card.

The readers are towitoko:DEVICE, gemcore:DEVICE, tda8006:DEVICE, pcsc:NAME
(pcsc: for the first one), parport:DEVICE, and the simulated sim, sim:CARD and
parport:sim:CARD.`,
		Example: `  scardgw serve
  scardgw serve --reader towitoko:/dev/ttyUSB0
  scardgw serve --reader pcsc: --listen :9100 --allow 192.0.2.0/24
  scardgw serve --config /etc/scardgw/scardgw.yaml`,
		Args:              noSettingsAsArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := config.Load(cmd.Flags())
			if err != nil {
				return badInput(err)
			}
			plans, err := planReaders(cfg)
			if err != nil {
				return badInput(err)
			}
			return superviseGateway(cmd.Context(), cfg, plans, newLogger(cmd.ErrOrStderr(), cfg), service.Systemd{})
		},
	}
	config.AddFlags(cmd.Flags())
	return cmd
}

func noSettingsAsArgs(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%q belongs to no flag; name a file with --config, and turn a switch off with =false", args[0])
	}
	return nil
}

func newLogger(w io.Writer, cfg config.Config) *slog.Logger {
	return logging.New(w, logging.Options{Level: cfg.LogLevel, JSON: cfg.LogFormat == config.LogJSON})
}
