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
	f.StringVar(&flags.from, "from", "", "decode this saved `FILE` (bytes, hex or a tool's listing; - for standard input), and connect to nothing")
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
	saved, err := fetch(cmd)
	memory := saved.Memory
	if memory == nil {
		return err
	}
	report, damage := dump.Decode(memory)
	failure := cmp.Or(err, damage)
	if f.from != "" {
		failure = cmp.Or(failure, dump.CheckWhole(memory))
		if failure != nil {
			failure = badInput(fmt.Errorf("%s: %w", f.from, failure))
		}
	}
	// A card with damaged contents is worth saving. A damaged file may be misread.
	switch {
	case f.out == "":
	case err != nil:
		failure = errors.Join(failure, savePart(f.out, memory))
	case f.from == "" || failure == nil:
		failure = errors.Join(failure, dump.Save(f.out, memory))
	}
	if !f.json {
		for _, note := range saved.Notes {
			cmd.PrintErrf("scardgw: %s: %s\n", f.from, note)
		}
		return errors.Join(failure, report.Print(cmd.OutOrStdout()))
	}
	err = printJSON(cmd.OutOrStdout(), struct {
		dump.Report
		Notes []string     `json:"notes,omitempty"`
		Error *failureJSON `json:"error,omitempty"`
	}{report, saved.Notes, newFailureJSON(failure)})
	return cmp.Or(err, asPrinted(failure))
}

// savePart keeps a part of a card under another name than path, where it would
// replace a whole dump, or pass for a smaller card. Its error says where it is.
func savePart(path string, memory []byte) error {
	partPath := path + ".partial"
	if err := dump.Save(partPath, memory); err != nil {
		return err
	}
	return fmt.Errorf("that part is in %s, and %s was not written", partPath, path)
}

func (f *dumpFlags) readFile(cmd *cobra.Command) (dump.Saved, error) {
	in := cmd.InOrStdin()
	if f.from != "-" {
		file, err := os.Open(f.from)
		if err != nil {
			return dump.Saved{}, badInput(err)
		}
		defer file.Close()
		in = file
	}
	saved, err := dump.Load(in, f.raw)
	if err != nil {
		return dump.Saved{}, badInput(fmt.Errorf("%s: %w", f.from, err))
	}
	return saved, nil
}

func (f *dumpFlags) readCard(cmd *cobra.Command) (card dump.Saved, err error) {
	opts := dump.Options{LargeI2C: f.largeI2C}
	if screen, ok := cmd.ErrOrStderr().(*os.File); ok && term.IsTerminal(int(screen.Fd())) {
		progress := display.Progress{Screen: screen}
		opts.Progress = progress.Show
		defer progress.Clear()
	}
	err = f.withCard(cmd.Context(), func(ctx context.Context, session *remote.Session) (err error) {
		card.Memory, err = dump.Read(ctx, session, opts)
		return err
	})
	return card, err
}
