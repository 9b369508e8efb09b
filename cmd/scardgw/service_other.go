//go:build !windows

package main

import (
	"errors"

	"github.com/spf13/cobra"
)

// newServiceCommand only tells those who follow the Windows instructions where to look.
func newServiceCommand() *cobra.Command {
	return &cobra.Command{
		Use:                "service",
		Hidden:             true,
		DisableFlagParsing: true,
		RunE: func(*cobra.Command, []string) error {
			return badInput(errors.New("'service' is for Windows; on Linux, install the .deb and run 'sudo systemctl enable --now scardgw'"))
		},
	}
}
