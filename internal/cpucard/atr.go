package cpucard

// This file reads an ATR.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
)

// initialWait is the most between characters of an ATR or PPS: 9600 etu.
const initialWait = time.Second

// Outcomes of one reset.
var (
	errMute = fmt.Errorf("%w: the card is mute", fault.ErrNoATR)
	errNoTS = fmt.Errorf("%w: the answer does not start with 3B or 3F", fault.ErrNoATR)
)

// listen resets the card and reads its ATR. One that is short or has a wrong
// TCK could be the line's doing; the same bytes twice are the card's own.
func (s *Slot) listen(ctx context.Context, way resetWay, firstByteWait time.Duration) (iso7816.ATR, error) {
	if err := s.Contacts.Reset(ctx, way.activeHigh, way.inverse); err != nil {
		return iso7816.ATR{}, err
	}
	ts := byte(iso7816.TSDirect)
	if way.inverse {
		ts = iso7816.TSInverse
	}
	raw, hasSpareBytes, err := s.readATR(ctx, ts, firstByteWait)
	if err != nil {
		return iso7816.ATR{}, err
	}
	s.known.way = way
	atr, err := iso7816.ParseATR(raw)
	if err != nil {
		return atr, fmt.Errorf("%w: %w", fault.ErrNoATR, err)
	}
	if !atr.Sound() && !bytes.Equal(raw, s.known.damagedATR) {
		s.known.damagedATR = raw
		return atr, activation.ErrDamagedATR
	}
	if !hasSpareBytes {
		s.known.wholeATR = raw
	}
	return atr, activation.CheckTCK(ctx, atr, s.known.damagedATR)
}

// readATR reads as much as the ATR's own structure announces, and then lets the
// line fall silent, so that a spare byte cannot pass for a later answer. A card
// that has shown where its ATR ends is not waited for again.
func (s *Slot) readATR(ctx context.Context, ts byte, wait time.Duration) (raw []byte, hasSpareBytes bool, _ error) {
	var failure error
	quiet := time.Millisecond // twice the longest gap so far
	for failure == nil && len(raw) < iso7816.MaxATR && !iso7816.Complete(raw) {
		var b [1]byte
		start := time.Now()
		n, err := s.Contacts.Receive(ctx, b[:], wait)
		switch {
		case err != nil && !errors.Is(err, fault.ErrParity):
			return nil, false, err
		case n == 0 && len(raw) == 0:
			return nil, false, errMute
		case n == 0:
			return raw, false, nil
		case len(raw) == 0 && (b[0] != ts || err != nil):
			failure = errNoTS
		case err != nil:
			failure = fmt.Errorf("%w: %w", fault.ErrNoATR, err)
		case len(raw) > 0:
			quiet = min(max(quiet, 2*time.Since(start)), initialWait)
		}
		raw = append(raw, b[0])
		wait = initialWait
		switch {
		case failure == nil && bytes.Equal(raw, s.known.wholeATR):
			return raw, false, nil
		case bytes.Equal(raw, s.known.damagedATR):
			wait = quiet // this card has been given its full second here before
		}
	}
	dropped, err := s.awaitSilence(ctx, quiet)
	if err != nil {
		return nil, false, err
	}
	return raw, dropped > 0, failure
}
