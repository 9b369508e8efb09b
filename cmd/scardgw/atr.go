package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/cli/display"
	"scardgw/internal/cli/remote"
	"scardgw/internal/cli/script"
)

func newATRCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "atr [HEX...]",
		Short: "Reset the card and explain its answer",
		Long: `Reset the card behind a gateway and explain its answer to reset (ATR).
Given an ATR in hex, or as another tool has printed it, explain that one and
connect to nothing.`,
		Example: `  scardgw atr
  scardgw atr --addr 192.0.2.7:9100 --json
  scardgw atr 3B:E3:00:FF:91:81:71:26:44:00:54:54:54`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags := addClientFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var card explain.Card
		var err error
		if len(args) > 0 {
			card, err = explainTypedATR(args)
		} else {
			card, err = explainLiveATR(cmd.Context(), flags)
		}
		if err != nil {
			return err
		}
		if flags.json {
			return printJSON(cmd.OutOrStdout(), card)
		}
		return display.Table(cmd.OutOrStdout(), card.Facts())
	}
	return cmd
}

func explainTypedATR(args []string) (card explain.Card, err error) {
	atr, err := script.ATR(strings.Join(args, " "))
	if err == nil {
		card, err = explain.ATR(atr)
	}
	if err != nil {
		return card, badInput(err)
	}
	return card, nil
}

func explainLiveATR(ctx context.Context, flags *clientFlags) (card explain.Card, err error) {
	err = flags.withCard(ctx, func(ctx context.Context, session *remote.Session) error {
		atr, err := session.ATR(ctx)
		if err != nil {
			return err
		}
		card, err = explain.ATR(atr)
		if err != nil {
			return fmt.Errorf("the card answered %s: %w", explain.Hex(atr), err)
		}
		return nil
	})
	return card, err
}
