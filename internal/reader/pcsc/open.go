// Package pcsc drives any reader that the system's smart card service has. It
// reaches the service through package socket on Linux, and through package
// library on Windows and macOS.
//
// A reader belongs to one connection to the service. Once that fails, every call
// gives [fault.ErrUnreachable], and the engine opens a new one.
package pcsc

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"scardgw/engine"
	"scardgw/internal/fault"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/pcsc/service"
)

// Options choose a reader.
type Options struct {
	// System is from [NewSystem]. Keep it from one Open to the next.
	System service.System
	// Name is part of a reader's name, in any letter case. Of several matches,
	// a whole name wins, and otherwise the first. Empty matches every reader.
	Name string
	// CardType names the memory card in the reader. The zero value has it detected.
	CardType memcard.Type
}

// Open connects to the service and finds the reader. It leaves the card alone.
func Open(ctx context.Context, opts Options) (engine.Reader, error) {
	conn, err := opts.System.Open(ctx)
	if err != nil {
		return nil, err
	}
	r := &reader{conn: conn, cardType: opts.CardType}
	names, err := conn.Readers(ctx)
	if err == nil {
		r.name, err = choose(names, opts.Name)
	}
	if err != nil {
		conn.Close()
		return nil, fault.Unreachable(err)
	}
	return r, nil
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

func choose(names []string, part string) (string, error) {
	want := strings.ToLower(strings.TrimSpace(part))
	var matches []string
	for _, name := range names {
		switch lower := strings.ToLower(name); {
		case lower == want:
			return name, nil
		case strings.Contains(lower, want):
			matches = append(matches, name)
		}
	}
	switch {
	case len(names) == 0:
		return "", errors.New("the PC/SC service has no readers")
	case len(matches) == 0:
		return "", fmt.Errorf("no reader's name contains %q; the PC/SC service has %q", part, names)
	}
	return matches[0], nil
}
