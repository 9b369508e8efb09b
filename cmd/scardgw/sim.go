package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"

	"github.com/spf13/cobra"

	"scardgw/internal/cli/script"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/catalog"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/sim/gemcore"
	"scardgw/internal/sim/tda8006"
	"scardgw/towitoko"
)

// simFlags are the choices of "scardgw sim".
type simFlags struct {
	cards        [2]string
	atr, symlink string
	model        string
	reading      string
	paced, usb   bool
	faults       []string
	faultRate    float64
	seed         uint64
}

func newSimCommand() *cobra.Command {
	var s simFlags
	cmd := &cobra.Command{
		Use:   "sim towitoko|gemcore|tda8006",
		Short: "Put a simulated reader on a pseudo-terminal",
		Long: `Put a simulated reader on a pseudo-terminal, for any program to open (Linux only).

It runs until SIGTERM or Ctrl-C. SIGUSR1 takes the card out of slot 1, and
SIGUSR2 puts it back.

` + readingsHelp(),
		Example: `  scardgw sim towitoko --card t0 --link /tmp/reader &
  scardgw serve --reader towitoko:/tmp/reader

  scardgw sim towitoko --link /tmp/reader --paced --fault corrupt,lose`,
		ValidArgs: []string{"towitoko", "gemcore", "tda8006"},
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one reader: " + strings.Join(cmd.ValidArgs, ", "))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return s.run(cmd, strings.ToLower(args[0])) },
	}
	f := cmd.Flags()
	f.StringVar(&s.cards[0], "card", catalog.Default, "the `CARD` in slot 1: "+strings.Join(catalog.Names(), ", "))
	f.StringVar(&s.cards[1], "card2", catalog.None, "the `CARD` in slot 2")
	f.StringVar(&s.atr, "atr", "", "give the processor card in slot 1 this ATR, in `HEX`; it follows what the ATR says")
	f.StringVar(&s.symlink, "link", "", "make this `PATH` a symbolic link to the device")
	f.StringVar(&s.model, "model", "micro", "the Towitoko `MODEL`")
	f.StringVar(&s.reading, "reading", "", "behave by the reading of the documents that has this `NAME`")
	f.BoolVar(&s.paced, "paced", false, "let every byte take its time on the line")
	f.BoolVar(&s.usb, "burst", false, "deliver in 16 ms bursts, as a USB adapter does")
	f.StringSliceVar(&s.faults, "fault", nil, "inject these `FAULTS`: "+catalog.FaultNames)
	f.Float64Var(&s.faultRate, "fault-rate", 0.05, "the probability of a fault for each message or command")
	f.Uint64Var(&s.seed, "seed", 1, "the seed of the faults")
	for _, name := range []string{"card", "card2"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(catalog.Names(), cobra.ShellCompDirectiveNoFileComp)))
	}
	return cmd
}

func (s *simFlags) run(cmd *cobra.Command, kind string) error {
	line, first, err := s.build(kind)
	if err != nil {
		return badInput(err)
	}
	moves := make(chan os.Signal, 8)
	if len(cardSignals) > 0 {
		signal.Notify(moves, cardSignals...)
		defer signal.Stop(moves)
	}
	pty, err := sim.ServePTY(line, s.symlink)
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "simulated %s reader on %s; use it with --reader %[1]s:%[3]s\n", kind, pty.Device(), cmp.Or(s.symlink, pty.Device()))
	for {
		select {
		case <-cmd.Context().Done():
			return pty.Close()
		case move := <-moves:
			if move == cardSignals[0] {
				line.Insert(0, nil)
			} else {
				line.Insert(0, first)
			}
		}
	}
}

// build returns the line, and the card in its first slot.
func (s *simFlags) build(kind string) (*sim.Line, sim.Card, error) {
	device, err := s.device(kind)
	if err != nil {
		return nil, nil, err
	}
	opts, habits := sim.Options{Paced: s.paced}, card.Config{}
	if s.usb {
		opts.Burst = sim.USBBurst
	}
	opts.Mishaps, habits.Mishap, err = catalog.Faults(s.faults, s.faultRate, s.seed)
	if err != nil {
		return nil, nil, err
	}
	second, err := catalog.Card(s.cards[1], habits)
	if err != nil {
		return nil, nil, fmt.Errorf("--card2: %w", err)
	}
	if s.atr != "" {
		habits.ATR, err = script.Hex(s.atr)
		if err != nil {
			return nil, nil, fmt.Errorf("--atr: %w", err)
		}
	}
	first, err := catalog.Card(s.cards[0], habits)
	if err != nil {
		return nil, nil, fmt.Errorf("--card: %w", err)
	}
	if _, isProcessor := first.(*card.Processor); s.atr != "" && !isProcessor {
		return nil, nil, fmt.Errorf("--atr needs a processor card, not %s", s.cards[0])
	}
	line := sim.NewLine(device, opts)
	line.Insert(0, first)
	if second != nil {
		line.Insert(1, second)
	}
	return line, first, nil
}

func (s *simFlags) device(kind string) (sim.Reader, error) {
	model, err := towitoko.ParseModel(s.model)
	switch {
	case err != nil:
		return nil, fmt.Errorf("--model: %w", err)
	case kind == "towitoko" && model != towitoko.Twin && !strings.EqualFold(s.cards[1], catalog.None):
		return nil, errors.New("--card2 needs --model twin")
	case kind == "towitoko":
		cfg, err := chooseReading(chipdrive.Readings(), s.reading)
		cfg.Model = byte(model)
		return chipdrive.New(cfg), err
	case model != towitoko.Micro:
		return nil, errors.New("--model is for towitoko only")
	case kind == "gemcore":
		cfg, err := chooseReading(gemcore.Readings(), s.reading)
		return gemcore.New(cfg), err
	case kind == "tda8006":
		cfg, err := chooseReading(tda8006.Readings(), s.reading)
		return tda8006.New(cfg), err
	}
	return nil, fmt.Errorf("unknown reader %q; the simulated ones are towitoko, gemcore and tda8006", kind)
}
