package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"regexp"
	"time"

	"scardgw/config"
	"scardgw/internal/serialport"
)

// doctorQueryTimeout is how long a printer has to name its language.
const doctorQueryTimeout = 2 * time.Second

var (
	// nameSelectingCPCL is an appl.name with which Zebra's SDK offers a card
	// reader. The same name makes it print in CPCL.
	nameSelectingCPCL = regexp.MustCompile(`^(C|SH|H8)`)
	languageWithCPCL  = regexp.MustCompile(`(?i)line_print|cpcl`)
	quotedValue       = regexp.MustCompile(`"([^"]*)"`)
)

// checkPrinter opens the way to a reader's printer, and asks for its language.
func (d *doctor) checkPrinter(ctx context.Context, r config.Reader) {
	var conn io.ReadWriteCloser
	var err error
	var detail, next string
	switch port := r.Printer.Serial; {
	case r.Printer.Address != "":
		conn, err = (&net.Dialer{Timeout: doctorStepTimeout}).DialContext(ctx, "tcp", string(r.Printer.Address))
		detail, next = string(r.Printer.Address)+" accepts connections", "check that the printer is on, and its address"
	case port.Device != "":
		conn, err = openSerialPrinter(port, flows[r.Printer.Flow])
		detail, next = port.Device+" opens", portAdvice(err, "check the port's rate, framing and flow control")
	default:
		return
	}
	if err != nil || !nameSelectingCPCL.MatchString(r.ApplName) {
		d.reportOpening("printer", detail, conn, err, next)
		return
	}
	language := askLanguage(ctx, conn)
	d.reportOpening("printer", detail, conn, nil, "")
	d.judgeLanguage(language)
}

func openSerialPrinter(p config.SerialPort, flow serialport.Flow) (io.ReadWriteCloser, error) {
	port, err := serialport.Open(p.Device, p.Mode)
	if err != nil {
		return nil, err
	}
	if err := port.SetFlow(flow); err != nil {
		_ = port.Close()
		return nil, err
	}
	return port, nil
}

// askLanguage returns the printer's device.languages, or "" if it gives none in time.
func askLanguage(ctx context.Context, conn io.ReadWriteCloser) string {
	const longestReply = 256
	ctx, cancel := context.WithTimeout(ctx, doctorQueryTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stop()

	_, err := io.WriteString(conn, `! U1 getvar "device.languages"`+"\r\n")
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
