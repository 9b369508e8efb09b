package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"runtime"
	"strings"
	"time"

	"scardgw/config"
	"scardgw/internal/printer/link"
	"scardgw/internal/serialport"
)

// doctorQueryTimeout is how long a printer has to name its language.
const doctorQueryTimeout = 2 * time.Second

var (
	// nameSelectingCPCL is an appl.name with which Zebra's SDK offers a card
	// reader. The same name makes it print in CPCL.
	nameSelectingCPCL = regexp.MustCompile(`^(C|SH|H8)`)
	languageWithCPCL  = regexp.MustCompile(`(?i)line_print|cpcl`)
	plainArgument     = regexp.MustCompile(`^[\w:.@/-]+$`)
	quotedValue       = regexp.MustCompile(`"([^"]*)"`)
)

// listPrinters names the system's printers, each with its setting.
func (d *doctor) listPrinters(ctx context.Context) {
	var found []string
	for _, p := range link.USBPrinters() {
		found = append(found, fmt.Sprintf("--printer %s is %q, with the serial number %q", p.Path, p.Model, p.Serial))
	}
	if runtime.GOOS == "linux" {
		d.add("USB printers", verdictOK, cmp.Or(strings.Join(found, "\n"), "none found"), "")
	}

	ctx, cancel := context.WithTimeout(ctx, doctorStepTimeout)
	defer cancel()
	queues, err := link.Queues(ctx)
	if err != nil && !errors.Is(err, link.ErrNoQueues) {
		d.add("print queues", verdictWarn, err.Error(), "")
		return
	}
	for i, name := range queues {
		queues[i] = "--printer " + quoteArgument(link.Queue(name).String())
	}
	d.add("print queues", verdictOK, cmp.Or(strings.Join(queues, "\n"), "none found"), "")
}

// quoteArgument makes one word of text, for this system's shell.
func quoteArgument(text string) string {
	switch {
	case plainArgument.MatchString(text):
		return text
	case runtime.GOOS == "windows":
		return `"` + text + `"`
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// checkPrinter opens the way to a reader's printer, and asks for its language.
func (d *doctor) checkPrinter(ctx context.Context, r config.Reader) {
	const check = "printer"
	l := printerLink(r.Printer)
	if l == nil {
		return
	}
	conn, err := l.Open(ctx)
	if err != nil {
		d.add(check, verdictFail, err.Error(), printerAdvice(r.Printer, err))
		return
	}
	defer conn.Close()
	traits := conn.Traits()
	switch {
	case traits.TakesOneJob:
		d.add(check, verdictOK, l.String()+" accepts jobs", "")
	case traits.IsOneWay:
		d.add(check, verdictOK, l.String()+" opens, and gives no replies", "")
	case traits.IsWire:
		d.add(check, verdictOK, l.String()+" opens", "")
	default:
		d.add(check, verdictOK, l.String()+" accepts connections", "")
	}
	if sensor, ok := conn.(link.PaperSensor); ok && sensor.IsOutOfPaper() {
		d.add(check, verdictWarn, "it is out of paper", "load paper")
	}
	if !traits.IsOneWay && nameSelectingCPCL.MatchString(r.ApplName) {
		d.judgeLanguage(askLanguage(ctx, conn))
	}
}

// printerLink returns nil if there is no printer.
func printerLink(p config.Printer) link.Link {
	switch {
	case p.Address != "":
		return link.TCP(string(p.Address))
	case p.Queue != "":
		return link.Queue(p.Queue)
	case p.Serial.Device != "":
		return link.Device(p.Serial.Device, p.Serial.Mode, flows[p.Flow])
	}
	return nil
}

func printerAdvice(p config.Printer, err error) string {
	switch {
	case p.Address != "":
		return "check that the printer is on, and its address"
	case errors.Is(err, link.ErrNoQueues):
		return "install CUPS with its commands, as with 'sudo apt install cups', and start it"
	case p.Queue != "":
		return "choose one of the print queues listed above, and let it accept jobs"
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, serialport.ErrNotSerial):
		return "plug the printer in and switch it on, or choose one of the serial ports or USB printers listed above"
	case !link.IsUSBPrinter(p.Serial.Device):
		return portAdvice(err, "check the port's rate, framing and flow control")
	case errors.Is(err, fs.ErrPermission):
		return "give this user the printer's group, usually with 'sudo usermod -aG lp $USER', and log in again"
	}
	return "stop the program that has the printer, which may be a running gateway, or plug the printer in again"
}

// askLanguage returns the printer's device.languages, or "" if it gives none in time.
func askLanguage(ctx context.Context, conn link.Conn) string {
	const longestReply = 256
	ctx, cancel := context.WithTimeout(ctx, doctorQueryTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, conn.Close)
	defer stop()

	var err error
	for question := []byte(`! U1 getvar "device.languages"` + "\r\n"); err == nil && len(question) > 0; {
		var n int
		n, err = conn.Write(question)
		question = question[n:]
	}
	reply := make([]byte, 0, longestReply)
	for err == nil && len(reply) < cap(reply) {
		var n int
		n, err = conn.Read(reply[len(reply):cap(reply)])
		reply = reply[:len(reply)+n]
		if match := quotedValue.FindSubmatch(reply); match != nil {
			return string(match[1])
		}
	}
	return ""
}

func (d *doctor) judgeLanguage(language string) {
	const check = "printer language"
	switch {
	case language == "" || language == "?":
		d.add(check, verdictWarn, "the printer does not name its device.languages",
			"if your app detects the language, check that the printer speaks CPCL")
	case languageWithCPCL.MatchString(language):
		d.add(check, verdictOK, fmt.Sprintf("device.languages is %q, which takes CPCL", language), "")
	default:
		d.add(check, verdictWarn, fmt.Sprintf("device.languages is %q, but an app that detects the language will print in CPCL", language),
			`send the printer ! U1 setvar "device.languages" "line_print", or have the app name its language itself`)
	}
}
