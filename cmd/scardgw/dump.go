package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"scardgw/internal/cli/display"
	"scardgw/internal/cli/dump"
	"scardgw/internal/cli/remote"
)

type dumpFlags struct {
	*clientFlags
	from, out     string
	raw, largeI2C bool
}

func newDumpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dump",
		Short: "Read a whole memory card, and decode a health or phone card",
		Long: `Read a whole memory card through a gateway, and show it as a hex dump.
The fields of a German health card or phone card follow. Nothing is written to the card.`,
		Example: `  scardgw dump
  scardgw dump --addr 192.0.2.7:9100 --out card.bin
  scardgw dump --from card.bin --json`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	flags := dumpFlags{clientFlags: addClientFlags(cmd)}
	f := cmd.Flags()
	f.StringVar(&flags.out, "out", "", "save the card's bytes to `FILE`")
	f.StringVar(&flags.from, "from", "", "decode this saved `FILE` (bytes or hex text; - for standard input), and connect to nothing")
	f.BoolVar(&flags.raw, "raw", false, "take the --from file as bytes, even if it looks like text")
	f.BoolVar(&flags.largeI2C, "large-i2c", false, "take an I2C card that starts blank for one of 32 kbit or more")
	cmd.MarkFlagsMutuallyExclusive("from", "addr")
	cmd.MarkFlagsMutuallyExclusive("from", "large-i2c")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return flags.run(cmd) }
	return cmd
}

func (f *dumpFlags) check(cmd *cobra.Command) error {
	switch given := cmd.Flags().Changed; {
	case given("from") && f.from == "", given("out") && f.out == "":
		return errors.New("a file name is empty")
	case f.raw && f.from == "":
		return errors.New("--raw is for a file given with --from")
	case f.out == "-":
		return errors.New("--out takes a file; for standard output, use --json")
	case f.out != "":
		return dump.CheckTarget(f.out)
	}
	return nil
}

func (f *dumpFlags) run(cmd *cobra.Command) error {
	if err := f.check(cmd); err != nil {
		return badInput(err)
	}
	fetch := f.readCard
	if f.from != "" {
		fetch = f.readFile
	}
	memory, err := fetch(cmd)
	if err != nil {
		return err
	}
	report, failure := dump.Decode(memory)
	if f.from != "" {
		failure = cmp.Or(failure, dump.CheckWhole(memory))
		if failure != nil {
			failure = badInput(fmt.Errorf("%s: %w", f.from, failure))
		}
	}
	// A card with damaged contents is worth saving. A damaged file may be misread.
	if f.out != "" && (f.from == "" || failure == nil) {
		failure = errors.Join(failure, dump.Save(f.out, memory))
	}
	if !f.json {
		return errors.Join(failure, report.Print(cmd.OutOrStdout()))
	}
	err = printJSON(cmd.OutOrStdout(), struct {
		dump.Report
		Error *failureJSON `json:"error,omitempty"`
	}{report, newFailureJSON(failure)})
	return cmp.Or(err, asPrinted(failure))
}

func (f *dumpFlags) readFile(cmd *cobra.Command) ([]byte, error) {
	in := cmd.InOrStdin()
	if f.from != "-" {
		file, err := os.Open(f.from)
		if err != nil {
			return nil, badInput(err)
		}
		defer file.Close()
		in = file
	}
	memory, ambiguous, err := dump.Load(in, f.raw)
	if err != nil {
		return nil, badInput(fmt.Errorf("%s: %w", f.from, err))
	}
	if ambiguous {
		cmd.PrintErrf("scardgw: %s was read as hex text; if it holds the card's own bytes, add --raw\n", f.from)
	}
	return memory, nil
}

func (f *dumpFlags) readCard(cmd *cobra.Command) (memory []byte, err error) {
	opts := dump.Options{LargeI2C: f.largeI2C}
	if screen, ok := cmd.ErrOrStderr().(*os.File); ok && term.IsTerminal(int(screen.Fd())) {
		progress := display.Progress{Screen: screen}
		opts.Progress = progress.Show
		defer progress.Clear()
	}
	err = f.withCard(cmd.Context(), func(ctx context.Context, session *remote.Session) (err error) {
		memory, err = dump.Read(ctx, session, opts)
		return err
	})
	return memory, err
}
