package memcard

import (
	"bytes"
	"context"

	"scardgw/internal/carddata"
)

// phone is a phone card. It has no addresses, and is never written.
type phone struct {
	bus   Bus
	bytes int
}

func openPhone(ctx context.Context, bus Bus, header [HeaderSize]byte) (chip, error) {
	if isSteadyLine(header) {
		return nil, ErrNoAnswer
	}
	if size := carddata.PhoneCardBytes(header[:]); size != 0 {
		return phone{bus, size}, expectBytes(ctx, bus, Stream, 0, header[:])
	}
	all, err := fetch(ctx, bus, Stream, 0, carddata.MaxPhoneCardSize)
	if err != nil {
		return nil, err
	}
	if !bytes.HasPrefix(all, header[:]) {
		return nil, ErrNoAnswer
	}
	// Past its end, a small chip starts again or leaves the line high.
	const small = carddata.PhoneCardSize
	if rest := all[small:]; bytes.HasPrefix(all, rest) || firstOther(rest, 0xFF) < 0 {
		return phone{bus, small}, nil
	}
	return phone{bus, len(all)}, nil
}

func (c phone) size() int { return c.bytes }

func (c phone) read(ctx context.Context, addr int, p []byte) error {
	all, err := fetch(ctx, c.bus, Stream, 0, addr+len(p))
	copy(p, all[addr:])
	return err
}

func (phone) write(context.Context, int, []byte) (status, error) { return swNotWritten, nil }

func (phone) setType(t cardType) bool { return t == typePhone }
