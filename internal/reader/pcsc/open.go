// Package pcsc drives any reader that pcsc-lite's daemon, pcscd, serves on
// Linux. It speaks the daemon's socket protocol itself, so it needs no cgo.
//
// A reader belongs to one connection to the daemon. Once that fails, every call
// gives [fault.ErrUnreachable], and the engine opens a new one.
package pcsc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"strings"
	"time"

	"scardgw/engine"
	"scardgw/internal/fault"
)

const (
	defaultSocket = "/run/pcscd/pcscd.comm"
	// startWait is how long a daemon that has just started may look for readers.
	startWait = 5 * time.Second
)

// Options choose a reader.
type Options struct {
	// Name is part of a reader's name, in any letter case. Of several matches,
	// a whole name wins, and otherwise the first. Empty matches every reader.
	Name string
	// Socket is pcscd's. The default is $PCSCLITE_CSOCK_NAME, or the usual path.
	Socket string
	// Dial, if set, connects in place of Socket, on any system.
	Dial func(ctx context.Context) (net.Conn, error)
}

// CheckSystem returns an error that wraps [errors.ErrUnsupported] if Open can
// never reach a daemon on this operating system.
func CheckSystem() error { return checkSystem(runtime.GOOS) }

func checkSystem(goos string) error {
	if goos != "linux" {
		return fmt.Errorf("PC/SC readers need pcscd on Linux, and this is %s: %w", goos, errors.ErrUnsupported)
	}
	return nil
}

// Open connects to pcscd and finds the reader. It leaves the card alone.
func Open(ctx context.Context, opts Options) (engine.Reader, error) {
	if err := CheckSystem(); err != nil && opts.Dial == nil {
		return nil, err
	}
	conn, err := opts.dial(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w: connecting to pcscd (is it running?): %w", fault.ErrUnreachable, err)
	}
	r := &reader{client: client{conn: conn}}
	var table readerTable
	if err = r.client.greet(ctx); err == nil {
		err = r.client.call(ctx, startWait, cmdReaders, &table)
	}
	if err == nil {
		r.name, err = table.choose(opts.Name)
	}
	if err != nil {
		return nil, r.client.fail(err)
	}
	return r, nil
}

func (o Options) dial(ctx context.Context) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, promptly)
	defer cancel()
	if o.Dial != nil {
		return o.Dial(ctx)
	}
	return new(net.Dialer).DialContext(ctx, "unix", o.socket())
}

func (o Options) socket() string {
	return cmp.Or(o.Socket, os.Getenv("PCSCLITE_CSOCK_NAME"), defaultSocket)
}

func (t *readerTable) choose(part string) (readerName, error) {
	want := strings.ToLower(strings.TrimSpace(part))
	var names []string
	var matches []readerName
	for i := range t {
		name := t[i].Name.String()
		switch lower := strings.ToLower(name); {
		case name == "":
			continue
		case lower == want:
			return t[i].Name, nil
		case strings.Contains(lower, want):
			matches = append(matches, t[i].Name)
		}
		names = append(names, name)
	}
	switch {
	case len(names) == 0:
		return readerName{}, errors.New("pcscd has no readers")
	case len(matches) == 0:
		return readerName{}, fmt.Errorf("no reader's name contains %q; pcscd has %q", part, names)
	}
	return matches[0], nil
}
