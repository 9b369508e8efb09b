package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"scardgw/config"
	"scardgw/internal/service"
)

func newServiceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "service",
		Short: "Run the gateway as a Windows service",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	install := &cobra.Command{
		Use:   "install --config FILE",
		Short: "Install the service and start it, or replace it",
		Long: `Install the service and start it, or replace it. This needs an administrator.

The service starts with Windows, runs as Local Service, and logs to Event
Viewer's Application log. It uses this program and FILE where they are, so keep
both in a folder that only administrators can change.`,
		Example: `  scardgw service install --config "C:\Program Files\scardgw\scardgw.yaml"`,
		Args:    noSettingsAsArgs,
		RunE:    installService,
	}
	uninstall := &cobra.Command{
		Use:   "uninstall",
		Short: "Stop the service and remove it",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := service.Uninstall(cmd.Context()); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "the service is removed")
			return err
		},
	}
	run := &cobra.Command{Use: "run --config FILE", Hidden: true, Args: cobra.NoArgs, RunE: runService}
	for _, sub := range []*cobra.Command{install, run} {
		sub.Flags().String("config", "", "the YAML `FILE` with the service's settings")
	}
	cmd.AddCommand(install, uninstall, run)
	return cmd
}

func installService(cmd *cobra.Command, _ []string) error {
	path := cmd.Flag("config").Value.String()
	if path == "" {
		return badInput(errors.New("name the service's settings with --config FILE"))
	}
	path, err := filepath.Abs(path) // a service starts in another folder
	if err != nil {
		return badInput(err)
	}
	// The service will not have this terminal's variables.
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(strings.ToUpper(name), "SCARDGW_") {
			_ = os.Unsetenv(name)
		}
	}
	_, plans, err := loadServiceSettings(path)
	if err != nil {
		return badInput(err)
	}
	if err := service.Install(cmd.Context(), stopLimit(plans), "service", "run", "--config", path); err != nil {
		return err
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), "the service is installed and running; it logs to Event Viewer's Application log")
	return err
}

func runService(cmd *cobra.Command, _ []string) error {
	return service.Run(func(ctx context.Context, m service.Manager, events service.EventLog) (shouldRetry bool, err error) {
		cfg, plans, err := loadServiceSettings(cmd.Flag("config").Value.String())
		if err != nil {
			return false, err
		}
		return true, superviseGateway(ctx, cfg, plans, newLogger(events, cfg), m)
	})
}

func loadServiceSettings(path string) (config.Config, []readerPlan, error) {
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	config.AddFlags(flags)
	if err := flags.Set("config", path); err != nil {
		return config.Config{}, nil, err
	}
	cfg, err := config.Load(flags)
	if err != nil {
		return cfg, nil, err
	}
	plans, err := planReaders(cfg)
	return cfg, plans, err
}
