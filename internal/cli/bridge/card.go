package bridge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"scardgw/internal/cli/remote"
	"scardgw/scard"
)

const (
	minATR, maxATR = 2, 33
	headerSize     = 4
	// maxData is the most that fits into one of vpcd's frames with its status word.
	maxData = maxFrame - 2
)

var (
	wrongLength = []byte{0x67, 0x00}

	errAnotherATR = errors.New("the ATR has changed, so this is another card")
	// A pcscd that has missed a removal takes the new card for the old one.
	errNotPowered = errors.New("a command came for a card that pcscd had not powered")
)

// card is the card behind the gateway, as vpcd knows it.
type card struct {
	dial          func(context.Context) (*remote.Session, error)
	probeInterval time.Duration

	atr      []byte          // nil until a card is found
	session  *remote.Session // nil while the card is off
	offSince time.Time
}

// find looks for a card, unless one is known.
func (c *card) find(ctx context.Context) error {
	if c.atr != nil {
		return nil
	}
	defer c.powerOff()
	return c.reset(ctx)
}

// forget releases the card, and makes the next one a new card.
func (c *card) forget() {
	c.powerOff()
	c.atr = nil
}

// probeIfDue checks that a card which is off is still there.
func (c *card) probeIfDue(ctx context.Context) error {
	if c.session != nil || c.probeInterval == 0 || time.Since(c.offSince) < c.probeInterval {
		return nil
	}
	defer c.powerOff()
	err := c.reset(ctx)
	if scard.CodeOf(err) == scard.CodeBusy { // another client has it, so it is there
		return nil
	}
	return err
}

func (c *card) reset(ctx context.Context) error {
	if c.session == nil {
		session, err := c.dial(ctx)
		if err != nil {
			return err
		}
		c.session = session
	}
	atr, err := c.session.ATR(ctx)
	switch {
	case err != nil:
		return err
	case len(atr) < minATR || len(atr) > maxATR:
		return fmt.Errorf("an ATR cannot have %d bytes", len(atr))
	case c.atr != nil && !bytes.Equal(atr, c.atr):
		return errAnotherATR
	}
	c.atr = atr
	return nil
}

func (c *card) powerOff() {
	if c.session == nil {
		return
	}
	// If the gateway is out of reach, the next session's own CT_CLOSE does this.
	_ = c.session.Close()
	c.session = nil
	c.offSince = time.Now()
}

// transmit sends a command once. After an error the card's state is unknown.
func (c *card) transmit(ctx context.Context, apdu []byte) ([]byte, error) {
	switch {
	case c.session == nil:
		return nil, errNotPowered
	case len(apdu) < headerSize:
		return wrongLength, nil
	}
	response, err := c.session.Transmit(ctx, apdu)
	switch {
	case scard.CodeOf(err) == scard.CodeBadLength: // the card did not get it, and the session goes on
		return wrongLength, nil
	case err != nil:
		return nil, err
	}
	return c.session.Join(ctx, apdu, response, maxData)
}
