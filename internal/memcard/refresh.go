package memcard

import "context"

// ShortReadBus is a [Bus] that addresses an I2C chip afresh within a long read.
type ShortReadBus interface {
	// LongestI2CRead is how many bytes it reads after sending an address once.
	LongestI2CRead() int
}

// Refresh is for after commands that have reached the chip by another way. It
// finds out, by reading only, what they may have changed. codeAccepted says that
// one of them is known to have presented the right code since the last power-up.
func (c *Card) Refresh(ctx context.Context, codeAccepted bool) error {
	switch known := c.chip.(type) {
	case *sle:
		if !known.needsCode {
			return nil
		}
		_, shown, err := known.counterAndCode(ctx)
		known.verified = codeAccepted || firstOther(shown, 0x00) >= 0
		return err
	case *i2c:
		// Only the doubt rests on contents that a write may have changed.
		if known.certainty == inDoubt {
			found, err := detectI2C(ctx, c.bus)
			c.chip = found
			return err
		}
	}
	return nil
}
