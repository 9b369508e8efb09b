// Package t1 implements the host's side of the T=1 protocol of ISO/IEC 7816-3:
// blocks with LRC or CRC, chaining both ways, and error recovery.
//
// A command runs at most once. Recovery starts a command afresh only while its
// last block has never been sent, because until then no card can have run it.
//
// The host offers IFSD 254 once after a reset, and carries on with 32 if the card
// refuses or ignores that.
//
// After a bad block the host lets the line fall silent, and then follows rules 7.1
// to 7.3. After two retries in succession it sends RESYNCH, and after three of those
// it gives up.
//
// A card that sends an ATR in mid-command has restarted, and never gets the command
// again. WTX and IFS requests are echoed at any point, and ABORT ends the command.
//
// An LRC has eight bits, so errors that meet in one block can cancel out. The host
// catches what leaves a trace. Once the line has shown a fault, a block that looks
// like two run together must be followed by silence, or be sent again.
package t1

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
)

// Link carries bytes to and from a card.
type Link interface {
	// Send sends one whole block.
	Send(ctx context.Context, block []byte) error
	// Receive fills p, waiting up to wait for each byte, plus whatever delay the
	// link itself adds. A short count without an error means that the card fell
	// silent. Any error but [ErrParity] ends the exchange, unless the context's
	// deadline, which may be for this call alone, has passed.
	Receive(ctx context.Context, p []byte, wait time.Duration) (int, error)
}

var (
	// ErrParity is what a [Link] returns, with the count, for damaged bytes.
	ErrParity = fault.ErrParity
	// ErrDead means that an earlier exchange failed. Reset the card, and make a
	// new [Conn].
	ErrDead = errors.New("T=1 needs a card reset")
)

// Config holds the card's parameters from its ATR. A zero field has the
// standard's default, at 9600 bps.
type Config struct {
	IFSC      int
	CRC       bool
	BlockWait time.Duration
	CharWait  time.Duration
	// MaxBlock is the longest whole block that the link can send, if it has a limit.
	MaxBlock int
}

const (
	maxRetries  = 2 // for one block (rule 7.4.2)
	maxResynchs = 3 // for one command (rule 6.4)
	maxEmpty    = 8 // chained blocks without data in one response
)

// Conn is T=1 with one card, from its reset on. It is for one goroutine at a time.
type Conn struct {
	link Link
	cfg  Config
	edc  edc

	ifsc                int
	sendSeq, receiveSeq seq // N(S) of the next I-block in each direction
	hasOfferedIFSD      bool
	hasAnswered         bool // the card has sent a valid block
	faults              faultRecord
	needsReset          bool
	bytesSinceSend      int    // received since the last block was sent
	unconfirmed         string // a block that counts only if the card sends it again
	buf                 [prologue + 0xFF + 2]byte
}

// New starts the protocol with a card that has just been reset.
func New(link Link, cfg Config) *Conn {
	cfg.IFSC = min(cmp.Or(max(cfg.IFSC, 0), 32), maxINF)
	cfg.BlockWait = cmp.Or(cfg.BlockWait, 1602*time.Millisecond)
	cfg.CharWait = cmp.Or(cfg.CharWait, 855*time.Millisecond)
	return &Conn{link: link, cfg: cfg, edc: edc{cfg.CRC}, ifsc: cfg.IFSC}
}

// OfferIFSD tells the card that it may send blocks of 254 bytes, and reports
// whether the card answered at all. One that will not have it carries on with
// 32. Transmit does this by itself; call it to check a line without a command.
func (c *Conn) OfferIFSD(ctx context.Context) (answered bool, err error) {
	if c.needsReset {
		return false, ErrDead
	}
	if !c.hasOfferedIFSD {
		c.hasOfferedIFSD = true
		err := c.request(ctx, block{sIFS, []byte{maxINF}})
		if err != nil && !errors.Is(err, errBadBlock) {
			c.needsReset = true
			return false, fmt.Errorf("offering IFSD: %w", err)
		}
	}
	return c.hasAnswered, nil
}

// Transmit sends an APDU and returns the response. After an error the card may
// or may not have run the command, and every later call returns [ErrDead].
// The context's deadline bounds a card that keeps asking for more time.
func (c *Conn) Transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if len(apdu) == 0 {
		return nil, fmt.Errorf("%w: it is empty", fault.ErrBadAPDU)
	}
	c.faults = min(c.faults, faultEarlier)
	response, err := c.transmit(ctx, apdu)
	if err != nil {
		c.needsReset = true
		return nil, fmt.Errorf("T=1: %w", err)
	}
	return response, nil
}

func (c *Conn) transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	if _, err := c.OfferIFSD(ctx); err != nil {
		return nil, fault.NotSent(err)
	}
	for resynchs := maxResynchs; ; {
		response, mayHaveRun, err := c.exchangeChains(ctx, apdu)
		if !errors.Is(err, errBadBlock) {
			return response, err
		}
		if resynchErr := c.resynch(ctx, &resynchs); resynchErr != nil {
			return nil, fmt.Errorf("%w; then RESYNCH failed: %w", err, resynchErr)
		}
		if mayHaveRun {
			return nil, fmt.Errorf("%w; not sent again after RESYNCH, as the card may have run it", err)
		}
		if _, err := c.OfferIFSD(ctx); err != nil {
			return nil, err
		}
	}
}

// exchangeChains sends the command's chain and receives the response's. It reports
// whether the command's last block went out.
func (c *Conn) exchangeChains(ctx context.Context, apdu []byte) (response []byte, mayHaveRun bool, err error) {
	for size := c.blockSize(); len(apdu) > size; size = c.blockSize() {
		// Rule 5: an R-block that asks for the next number acknowledges.
		_, err := c.exchangeBlock(ctx, block{iPCB(c.sendSeq) | iMore, apdu[:size]}, func(in block) bool {
			return in.pcb.isR() && in.pcb.seq() != c.sendSeq
		})
		if err != nil {
			return nil, false, err
		}
		apdu = apdu[size:]
		c.sendSeq ^= 1
	}

	out := block{iPCB(c.sendSeq), apdu}
	c.sendSeq ^= 1
	for empty := 0; empty <= maxEmpty && len(response) <= iso7816.MaxResponse; {
		in, err := c.exchangeBlock(ctx, out, func(in block) bool { return in.pcb.isI() && in.pcb.seq() == c.receiveSeq })
		if err != nil {
			return nil, true, err
		}
		response = append(response, in.inf...)
		c.receiveSeq ^= 1
		if !in.pcb.hasMore() {
			return response, true, nil
		}
		if len(in.inf) == 0 {
			empty++
		}
		out = block{pcb: rPCB(c.receiveSeq)}
	}
	return nil, true, errors.New("the card's response does not end")
}

func (c *Conn) blockSize() int {
	if c.cfg.MaxBlock > 0 {
		return max(1, min(c.ifsc, c.cfg.MaxBlock-prologue-c.edc.size()))
	}
	return c.ifsc
}

// request sends an S-request until the card echoes it (rule 7.3).
func (c *Conn) request(ctx context.Context, out block) error {
	_, err := c.exchangeBlock(ctx, out, func(in block) bool {
		return in.pcb == out.pcb|sResponse && slices.Equal(in.inf, out.inf)
	})
	return err
}

// resynch returns both sides to their initial state (rule 6), using up tries.
func (c *Conn) resynch(ctx context.Context, tries *int) error {
	err := errors.New("no attempts are left")
	for *tries > 0 {
		*tries--
		var in block
		in, err = c.roundTrip(ctx, block{pcb: sResynch}, 1)
		if err == nil && in.pcb == sResynch|sResponse {
			c.sendSeq = 0
			c.receiveSeq = 0
			c.ifsc = c.cfg.IFSC
			c.hasOfferedIFSD = false
			return nil
		}
		err = c.awaitSilence(ctx, cmp.Or(err, errOutOfTurn))
		if !errors.Is(err, errBadBlock) {
			break
		}
	}
	return err
}
