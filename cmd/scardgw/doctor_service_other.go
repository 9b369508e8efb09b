//go:build !linux

package main

import (
	"github.com/spf13/cobra"

	"scardgw/config"
)

// checkServiceFiles has nothing to do without systemd.
func (*doctor) checkServiceFiles(*cobra.Command, []config.Reader) {}
