package pcsc

import (
	"bytes"
	"cmp"
	"context"
	"log/slog"

	"scardgw/internal/reader/pcsc/memory"
	"scardgw/internal/trace"
)

// openMemoryCard finds out whether the card that has just been reset is one.
func (r *reader) openMemoryCard(ctx context.Context) (err error) {
	atr := r.card.atr
	maker := cmp.Or(r.opts.MemoryDialect, r.name)
	doubt := memory.Doubt(maker, atr)
	if doubt != nil && r.opts.CardType == "" && !bytes.Equal(atr, r.warnedOf) {
		r.warnedOf = atr
		trace.Warn(ctx, "the reader gets every command for this card", slog.Any("cause", doubt))
	}
	r.memory, err = memory.Open(ctx, memoryReader{r}, maker, atr, r.opts.CardType)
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
	card, err := r.hold.coldReset(ctx, r.hold.share)
	if err == nil && card.events != r.card.events {
		err = errOtherCard
	}
	if err != nil {
		r.card, r.sawCard = nil, false
		return err
	}
	r.card = card
	return nil
}
