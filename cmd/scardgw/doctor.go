package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/pemfile"
	"scardgw/internal/serialport"
)

const (
	doctorReaderTimeout = 20 * time.Second
	doctorStepTimeout   = 4 * time.Second
)

// verdict is how a check came out.
type verdict string

const (
	verdictOK   verdict = "ok"
	verdictWarn verdict = "warn"
	verdictFail verdict = "fail"
)

// finding is one check, and what to do about it.
type finding struct {
	Check   string  `json:"check"`
	Verdict verdict `json:"verdict"`
	Detail  string  `json:"detail"`
	Next    string  `json:"next,omitempty"`
}

type doctor struct{ findings []finding }

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the settings and the reader, and say what to do next",
		Long: `Check the settings and the reader, and say what to do next.

It takes the same settings as serve, so run it while the gateway is stopped. It
resets the card, asks the printer for its language, and opens only
the ports that the settings name.`,
		Example: `  scardgw doctor --reader towitoko:/dev/ttyUSB0
  scardgw doctor --config /etc/scardgw/scardgw.yaml`,
		Args:              noSettingsAsArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	config.AddFlags(cmd.Flags())
	asJSON := cmd.Flags().Bool("json", false, "print one JSON document")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var d doctor
		err := d.examine(cmd)
		if *asJSON {
			return cmp.Or(printJSON(cmd.OutOrStdout(), struct {
				Findings []finding    `json:"findings"`
				Error    *failureJSON `json:"error,omitempty"`
			}{d.findings, newFailureJSON(err)}), asPrinted(err))
		}
		d.print(cmd.OutOrStdout())
		return asPrinted(err)
	}
	return cmd
}

func (d *doctor) examine(cmd *cobra.Command) error {
	d.listPorts()
	d.listPrinters(cmd.Context())
	cfg, err := config.Load(cmd.Flags())
	var plans []readerPlan
	if err == nil {
		d.checkServiceFiles(cmd, cfg.Readers)
		plans, err = planReaders(cfg)
	}
	if err != nil {
		d.add("settings", verdictFail, err.Error(), "correct that, and run doctor again")
		return badInput(err)
	}
	d.add("settings", verdictOK, "valid", "")
	for _, plan := range plans {
		d.checkReader(cmd.Context(), plan)
		d.checkConnections(cmd.Context(), plan.Reader)
		if plan.tls != nil {
			d.checkExpiry(plan.tls.Expiry())
		}
	}
	if cfg.MetricsListen != "" {
		d.checkAddress("metrics-listen", cfg.MetricsListen)
	}
	d.checkSpool(cmd, cfg.SpoolDir)
	d.checkDiscovery(cfg)
	d.checkPCSC(cmd.Context(), plans)
	if slices.ContainsFunc(d.findings, func(f finding) bool { return f.Verdict == verdictFail }) {
		return errors.New("a check failed")
	}
	return nil
}

func (d *doctor) add(check string, v verdict, detail, next string) {
	d.findings = append(d.findings, finding{check, v, detail, next})
}

func (d *doctor) listPorts() {
	ports, err := serialport.List()
	if err != nil {
		d.add("serial ports", verdictWarn, err.Error(), "")
		return
	}
	d.add("serial ports", verdictOK, cmp.Or(strings.Join(ports, ", "), "none found"), "")
}

func (d *doctor) checkReader(ctx context.Context, plan readerPlan) {
	check := fmt.Sprintf("reader %q", plan.Name)
	ctx, cancel := context.WithTimeout(ctx, doctorReaderTimeout)
	defer cancel()
	reader, err := plan.open(ctx)
	if err != nil {
		d.add(check, verdictFail, err.Error(), readerAdvice(plan.Driver, err))
		return
	}
	defer reader.Close()
	if plan.Defaulted {
		d.add(check, verdictWarn, "none is configured, so the gateway would serve a simulated card", "name a real one, as in --reader towitoko:/dev/ttyUSB0")
	} else {
		d.add(check, verdictOK, reader.String(), "")
	}

	withoutCard := cmp.Or(d.checkPCSCChoice(ctx, check, reader), "push a card all the way in")

	check = fmt.Sprintf("card in %q", plan.Name)
	atr, err := reader.Reset(ctx, time.Now().Add(doctorStepTimeout))
	err = cmp.Or(err, reader.PowerOff(context.WithoutCancel(ctx)))
	switch {
	case err == nil:
		d.add(check, verdictOK, fmt.Sprintf("ATR % X", atr), "")
		d.checkPCSCCard(check, plan, reader, atr)
	case errors.Is(err, engine.ErrNoCard):
		d.add(check, verdictWarn, err.Error(), withoutCard)
	default:
		d.add(check, verdictFail, err.Error(), readerAdvice(plan.Driver, err))
	}
}

func readerAdvice(driver string, err error) string {
	if advice := memoryCardAdvice(driver, err); advice != "" {
		return advice
	}
	switch {
	case errors.Is(err, engine.ErrWrongReader):
		return "if this is the reader you mean, allow it with --allow-model; the models are micro, extern, extern2, twin, intern, kartenzwerg and kartenzwerg2"
	case errors.Is(err, engine.ErrReaderBusy):
		return "another program holds the card; stop it, or wait for its session to end"
	case errors.Is(err, engine.ErrNoATR):
		return "check that the card is the right way round and its contacts are clean, and try another card"
	case driver == pcscDriver:
		return pcscAdvice(runtime.GOOS, err)
	case errors.Is(err, engine.ErrUnsupported):
		return "this reader cannot talk to this card; a PC/SC reader may"
	}
	return portAdvice(err, "nothing answers; check the cable, that the adapter has DTR and RTS, and that the driver in --reader suits the device")
}

func portAdvice(err error, otherwise string) string {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return "give this user the port's group, usually with 'sudo usermod -aG dialout $USER', and log in again"
	case errors.Is(err, serialport.ErrInUse):
		return "stop the program that has the port, which may be a running gateway"
	case errors.Is(err, serialport.ErrExclusive):
		return "if no program has it open, restart the one that made it, such as socat"
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, serialport.ErrNotSerial):
		return "plug the device in, or choose one of the serial ports listed above"
	}
	return otherwise
}

func (d *doctor) checkExpiry(expiry pemfile.Expiry) {
	if err := expiry.Problem(); err != nil {
		d.add("tls", verdictWarn, err.Error(), "renew it; a running gateway reads the new files by itself, unless they are systemd credentials")
		return
	}
	d.add("tls", verdictOK, "valid until "+expiry.At.Format(time.DateOnly), "")
}

// checkConnections opens the ways to a reader and its printer.
func (d *doctor) checkConnections(ctx context.Context, r config.Reader) {
	for _, addr := range r.Listen {
		d.checkAddress("listen", addr)
	}
	d.checkSerial(r.Serial)
	d.checkPrinter(ctx, r)
}

func (d *doctor) checkAddress(flag string, addr config.Address) {
	l, err := bindAddress(flag, addr)
	d.reportOpening(flag, string(addr)+" is free", l, err, "")
}

func (d *doctor) checkSerial(p config.SerialPort) {
	if p.Device == "" {
		return
	}
	port, err := serialport.Open(p.Device, p.Mode)
	d.reportOpening("serial", p.Device+" opens", port, err, portAdvice(err, "check the port's rate and framing"))
}

func (d *doctor) reportOpening(check, detail string, opened io.Closer, err error, next string) {
	if err != nil {
		d.add(check, verdictFail, err.Error(), next)
		return
	}
	_ = opened.Close()
	d.add(check, verdictOK, detail, "")
}

func (d *doctor) print(w io.Writer) {
	for _, f := range d.findings {
		fmt.Fprintf(w, "%-4s  %s: %s\n", f.Verdict, f.Check, strings.ReplaceAll(f.Detail, "\n", "\n      "))
		if f.Next != "" {
			fmt.Fprintf(w, "      next: %s\n", f.Next)
		}
	}
}
