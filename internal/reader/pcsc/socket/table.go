package socket

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"scardgw/internal/reader/pcsc/service"
)

// maxEntries bounds the table of readers.
const maxEntries = 4096

func (c *conn) Readers(ctx context.Context) ([]string, error) {
	table, err := c.readTable(ctx, service.StartWait)
	var names []string
	for i := range table {
		if name := table[i].Name.String(); name != "" {
			names = append(names, name)
		}
	}
	return names, err
}

func (c *conn) State(ctx context.Context, reader string) (service.State, error) {
	table, err := c.readTable(ctx, service.QueryWait)
	if err != nil {
		return service.State{}, err
	}
	i := slices.IndexFunc(table, func(e tableEntry) bool { return e.Name.String() == reader })
	if i < 0 {
		return service.State{}, service.UnknownReader
	}
	e := &table[i]
	if e.Flags&flagUnknown != 0 {
		return service.State{}, service.ReaderUnavailable
	}
	return service.State{HasCard: e.Flags&flagPresent != 0, Use: e.use(), Events: uint16(e.Events), ATR: e.atr()}, nil
}

// readTable returns pcscd's table of readers. The reply does not say where it
// ends: up to protocol 4.5 the size is fixed when pcscd is built, and in 4.6 it
// may change right after it was asked for. So a second request goes with it,
// whose reply starts with a small number, as no reader's name does.
func (c *conn) readTable(ctx context.Context, wait time.Duration) ([]tableEntry, error) {
	requests := slices.Concat(request(cmdFixedTable, nil), request(cmdVersion, &versionMessage{Major: major, Minor: c.minor}))
	read := c.readFixedTable
	if c.minor >= 6 {
		requests = slices.Concat(request(cmdTableSize, nil), request(cmdWholeTable, nil), request(cmdTableSize, nil))
		read = c.readCountedTable
	}
	var table []tableEntry
	err := c.exchange(ctx, wait, requests, func() (err error) {
		table, err = read()
		return err
	})
	return table, err
}

func (c *conn) readFixedTable() ([]tableEntry, error) {
	table, err := c.readEntries(func(next uint32) bool { return next == major })
	if err != nil {
		return nil, err
	}
	return table, binary.Read(c.replies, binary.NativeEndian, new(versionMessage))
}

func (c *conn) readCountedTable() ([]tableEntry, error) {
	var size uint32
	if err := binary.Read(c.replies, binary.NativeEndian, &size); err != nil {
		return nil, err
	}
	// Zero also starts an unused entry, so it ends only a table that was empty.
	table, err := c.readEntries(func(next uint32) bool { return next <= maxEntries && (next != 0 || size == 0) })
	if err != nil {
		return nil, err
	}
	if size == 0 && len(table) > 0 {
		return nil, errors.New("its table changed while it was read")
	}
	_, err = c.replies.Discard(4)
	return table, err
}

// readEntries reads until the next four bytes are the start of another reply.
func (c *conn) readEntries(startsReply func(next uint32) bool) ([]tableEntry, error) {
	var table []tableEntry
	for len(table) <= maxEntries {
		next, err := c.replies.Peek(4)
		if err != nil {
			return nil, err
		}
		if startsReply(binary.NativeEndian.Uint32(next)) {
			return table, nil
		}
		var e tableEntry
		if err := binary.Read(c.replies, binary.NativeEndian, &e); err != nil {
			return nil, err
		}
		table = append(table, e)
	}
	return nil, fmt.Errorf("its table has more than %d readers", maxEntries)
}
