package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"scardgw/internal/activation"
	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/t0"
	"scardgw/internal/trace"
	"scardgw/t1"
)

const (
	maxSend = 255 // as Contacts.Send states
	// rateCheckTime is for a T=1 card's first block at a negotiated rate.
	rateCheckTime = 500 * time.Millisecond
	// pauseError is how much longer than its guard time a character can take.
	pauseError = 3 * time.Millisecond
)

// activate takes a card from no power to being ready for commands.
func (a *adapter) activate(ctx context.Context, giveUp time.Time) ([]byte, error) {
	atr, err := a.identify(ctx, giveUp)
	if errors.Is(err, activation.ErrRateRefused) && !a.known.staysAtBaseRate {
		trace.Warn(ctx, "staying at 9600 bps with this card", slog.String("cause", err.Error()))
		a.known.staysAtBaseRate = true
		atr, err = a.identify(ctx, giveUp)
	}
	if errors.Is(err, activation.ErrRateRefused) {
		return nil, fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	return atr, err
}

// identify finds out what kind of card is in, and starts it. Memory cards come
// after the two commonest resets, so that processor cards lose no time to them.
func (a *adapter) identify(ctx context.Context, giveUp time.Time) ([]byte, error) {
	s := search{adapter: a, giveUp: giveUp, cause: errMute}
	early, all := 2, resetRounds*resetWays
	if len(a.contacts.Rates()) == 0 {
		early, all = 0, 0
	}
	atr, err := s.run(ctx, early)
	if lacksTS(err) && a.opts.Memory != nil { // a memory chip may stir the line
		a.offSince = time.Time{}
		header, err := a.opts.Memory.Reset(ctx)
		if err == nil {
			a.transmit, a.isMemoryCard, a.known.way = a.opts.Memory.Transmit, true, 0
		}
		if !errors.Is(err, ErrNoATR) {
			return header, err
		}
	}
	if errors.Is(err, ErrNoATR) {
		atr, err = s.run(ctx, all)
	}
	if err != nil {
		return nil, err
	}
	return a.start(ctx, atr)
}

// start agrees on protocol and rate with a card that has just sent its ATR.
func (a *adapter) start(ctx context.Context, atr iso7816.ATR) ([]byte, error) {
	protocol, rate, err := a.terms(atr)
	if err != nil && atr.Specific != nil && atr.Specific.Changeable {
		// A warm reset takes such a card to negotiable mode (7816-3, 6.3.1).
		if warm, failed := a.listen(ctx); failed == nil {
			atr = warm
			protocol, rate, err = a.terms(atr)
		}
	}
	if err != nil {
		return nil, err
	}
	if atr.Specific == nil {
		if rate, err = a.negotiate(ctx, atr, protocol); err != nil {
			return nil, err
		}
	}
	if err := a.contacts.SetRate(ctx, rate); errors.Is(err, ErrUnreachable) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", activation.ErrRateRefused, err)
	}
	trace.Step(ctx, "protocol chosen", slog.String("protocol", protocol.String()), slog.Int("rate", rate))
	a.isRateUnproven = atr.Specific == nil && rate > iso7816.BaseRate

	l := &cardLine{adapter: a, guard: atr.Guard(rate), blockWait: atr.BlockWait(rate)}
	if protocol == iso7816.T0 {
		line := t0.Line{Link: l, Wait: atr.WorkWait()}
		a.transmit = func(ctx context.Context, apdu []byte) ([]byte, error) {
			return t0.Transmit(ctx, line.Exchange, apdu)
		}
	} else if err := a.startT1(ctx, l, atr, rate); err != nil {
		return nil, err
	}
	a.answeredAt = time.Now()
	return atr.Raw, nil
}

// terms returns the protocol to use, and the rate that holds without PPS.
func (a *adapter) terms(atr iso7816.ATR) (iso7816.Protocol, int, error) {
	protocol, ok := atr.Choose()
	if !ok {
		return 0, 0, fmt.Errorf("%w: the card speaks %s", ErrUnsupported, protocol)
	}
	_, speed := atr.Initial()
	rate, ok := speed.Match(a.contacts.Rates())
	if !ok {
		return 0, 0, fmt.Errorf("%w: the card is fixed at TA1 %02X (%d bps)", ErrUnsupported, byte(speed), speed.Rate())
	}
	return protocol, rate, nil
}

// negotiate sends a PPS request if one is of use, and returns the agreed rate.
func (a *adapter) negotiate(ctx context.Context, atr iso7816.ATR, protocol iso7816.Protocol) (int, error) {
	request, rate := iso7816.PPS{Protocol: protocol, Speed: iso7816.DefaultSpeed}, iso7816.BaseRate
	if !a.known.staysAtBaseRate {
		request.Speed, rate = atr.Speed.Fastest(a.usableRates(atr, protocol), a.opts.MaxBaud)
	}
	if rate == iso7816.BaseRate && protocol == atr.Protocols[0] {
		return rate, nil
	}
	trace.Step(ctx, "PPS request", trace.Hex("pps", request.Bytes()))
	if err := a.contacts.Send(ctx, request.Bytes(), atr.Guard(iso7816.BaseRate)); err != nil {
		return 0, err
	}
	response := make([]byte, iso7816.PPSLength(0xFF))
	n, err := a.contacts.Receive(ctx, response[:2], initialWait)
	if n == 2 && err == nil {
		n, err = a.contacts.Receive(ctx, response[2:iso7816.PPSLength(response[1])], initialWait)
		n += 2
	}
	if err != nil && !errors.Is(err, fault.ErrParity) {
		return 0, err
	}
	speed, refused := request.Agreed(response[:n])
	if refused != nil || err != nil {
		return 0, errors.Join(fmt.Errorf("%w: %w", activation.ErrRateRefused, cmp.Or(err, refused)), a.awaitSilence(ctx, time.Millisecond))
	}
	if speed == iso7816.DefaultSpeed {
		rate = iso7816.BaseRate
	}
	return rate, nil
}

// usableRates leaves out those at which the pauses for a card's guard time would
// outlast its character waiting time.
func (a *adapter) usableRates(atr iso7816.ATR, protocol iso7816.Protocol) []int {
	return slices.DeleteFunc(slices.Clone(a.contacts.Rates()), func(rate int) bool {
		guard := atr.Guard(rate)
		return protocol == iso7816.T1 && guard > 0 && atr.CharWait(rate) < guard+pauseError
	})
}

func (a *adapter) startT1(ctx context.Context, l *cardLine, atr iso7816.ATR, rate int) error {
	conn := t1.New(l, t1.Config{
		IFSC: atr.IFSC, CRC: atr.CRC, MaxBlock: maxSend,
		BlockWait: atr.BlockWait(rate), CharWait: atr.CharWait(rate),
	})
	if a.isRateUnproven {
		// Some cards agree to a rate that they cannot keep. T=1 can show that
		// before a command is at stake.
		ctx, cancel := context.WithTimeout(ctx, rateCheckTime+5*l.guard)
		defer cancel()
		if answered, err := conn.OfferIFSD(ctx); errors.Is(err, ErrUnreachable) {
			return err
		} else if !answered {
			return fmt.Errorf("%w: the card is silent at %d bps", activation.ErrRateRefused, rate)
		}
		a.isRateUnproven = false
	}
	a.transmit = conn.Transmit
	return nil
}

// cardLine is the contacts as T=0 and T=1 see them.
type cardLine struct {
	adapter   *adapter
	guard     time.Duration
	blockWait time.Duration
	wasSilent bool // the card has let a whole block waiting time pass
}

// Send first makes sure that a silent card is still the same card, so that
// recovery never talks to its successor.
func (l *cardLine) Send(ctx context.Context, p []byte) error {
	if l.wasSilent {
		l.wasSilent = false
		if presence, err := l.adapter.presence(ctx); err != nil {
			return err
		} else if presence != SameCard {
			return errors.New("the card may have been pulled out")
		}
	}
	return l.adapter.contacts.Send(ctx, p, l.guard)
}

func (l *cardLine) Receive(ctx context.Context, p []byte, wait time.Duration) (int, error) {
	n, err := l.adapter.contacts.Receive(ctx, p, wait)
	l.wasSilent = l.wasSilent || n == 0 && wait >= l.blockWait
	return n, err
}
