package pcsc

import (
	"bytes"
	"context"
	"log/slog"

	"scardgw/internal/reader/pcsc/memory"
	"scardgw/internal/trace"
)

// openMemoryCard finds out whether the card that has just been reset is one.
func (r *reader) openMemoryCard(ctx context.Context) (err error) {
	atr := r.card.atr
	doubt := memory.Doubt(r.name, atr)
	if doubt != nil && r.cardType == "" && !bytes.Equal(atr, r.warnedOf) {
		r.warnedOf = atr
		trace.Warn(ctx, "the reader gets every command for this card", slog.Any("cause", doubt))
	}
	r.memory, err = memory.Open(ctx, memoryReader{r}, r.name, atr, r.cardType)
	return err
}

// memoryReader is a [memory.Reader].
type memoryReader struct{ *reader }

func (r memoryReader) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	return r.exchange(ctx, command)
}

func (r memoryReader) Forward(ctx context.Context, apdu []byte) ([]byte, error) {
	return r.forward(ctx, apdu)
}

// Restart looks for a swap before and after, as a reset takes whichever card is in.
func (r memoryReader) Restart(ctx context.Context) error {
	if err := r.checkCard(ctx); err != nil {
		return err
	}
	events := r.card.events
	if err := r.coldReset(ctx); err != nil {
		r.sawCard = false
		return err
	}
	if r.card.events != events {
		r.card, r.sawCard = nil, false
		return errOtherCard
	}
	return nil
}
