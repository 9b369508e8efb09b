// Package pcsc drives any reader that the system's smart card service has. It
// reaches the service through package socket on Linux, and through package
// library on Windows and macOS.
//
// A reader lasts as long as its connections to the service. Once one fails, calls
// give [fault.ErrUnreachable], and the engine opens the reader again.
package pcsc

import (
	"context"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/pcsc/service"
)

// Options describe a reader. Keep them from one Open to the next.
type Options struct {
	// System is from [NewSystem].
	System service.System
	// Choice is from [Desk.Add].
	Choice *Choice
	// CardType names the memory card in the reader. The zero value has it detected.
	CardType memcard.Type
	// MemoryDialect is "acs" or "omnikey". The zero value goes by the reader's name.
	MemoryDialect string
}

// Open connects to the service and finds the reader. It leaves the card alone.
func Open(ctx context.Context, opts Options) (engine.Reader, error) {
	watch, err := opts.System.Open(ctx)
	if err != nil {
		return nil, err
	}
	var name string
	var conn service.Conn
	names, err := watch.Readers(ctx)
	if err == nil {
		name, err = opts.Choice.find(names)
	}
	if err == nil {
		conn, err = opts.System.Open(ctx)
	}
	if err != nil {
		watch.Close()
		return nil, fault.Unreachable(err)
	}
	return &reader{name: name, opts: opts, watch: watch, hold: &hold{conn: conn, reader: name}, job: noJob()}, nil
}

// List returns the names of the service's readers. It leaves their cards alone.
func List(ctx context.Context, system service.System) ([]string, error) {
	conn, err := system.Open(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.Readers(ctx)
}
