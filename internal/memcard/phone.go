package memcard

import (
	"context"

	"scardgw/internal/carddata"
)

// phone is a German phone card. It has no addresses, and is never written.
type phone struct{ bus Bus }

func detectPhone(ctx context.Context, bus Bus, header [HeaderSize]byte) (chip, error) {
	return phone{bus}, confirm(ctx, bus, Stream, header)
}

func (phone) size() int { return carddata.PhoneCardSize }

func (c phone) read(ctx context.Context, addr int, p []byte) error {
	all, err := fetch(ctx, c.bus, Stream, 0, c.size())
	copy(p, all[addr:])
	return err
}

func (phone) write(context.Context, int, []byte) (status, error) { return swNotWritten, nil }

func (phone) setType(cardType) bool { return false }
