package memcard

import (
	"context"

	"scardgw/internal/iso7816"
)

// The commands of class FF are those of ACS readers (ACR38U-CCID, ACR39), so that
// scripts written for them run on any reader. Their manuals give no status words
// for failures, which therefore get those of the MKT commands.
const (
	insACSPageSize   = 0x01
	insACSCounter    = 0xB1
	insACSWrite      = 0xD0
	insACSChangeCode = 0xD2
)

// acsPlainWrite is the mode of a counter card's write that neither carries nor
// keeps a backup.
const acsPlainWrite = 0x00

func (c *Card) runACS(ctx context.Context, cmd iso7816.APDU) (data []byte, sw status, err error) {
	mayChangeCard := cmd.INS == insACSWrite || cmd.INS == insVerify || cmd.INS == insACSChangeCode
	if mayChangeCard && c.wasTypeRefused {
		// What these commands mean depends on the type, and the script is for another.
		return nil, swRefused, nil
	}
	switch cmd.INS {
	case insSelect:
		sw, err = c.setType(ctx, cmd)
	case insACSPageSize:
		sw = c.acsPageSize(cmd)
	case insRead:
		data, sw, err = c.read(ctx, cmd)
	case insACSWrite:
		sw, err = c.acsWrite(ctx, cmd)
	case insVerify, insACSCounter, insACSChangeCode:
		data, sw, err = c.acsCode(ctx, cmd)
	default:
		sw = swNoClass
	}
	return data, sw, err
}

func (c *Card) setType(ctx context.Context, cmd iso7816.APDU) (status, error) {
	switch {
	case params(cmd) != 0:
		return swWrongP1P2, nil
	case len(cmd.Data) != 1:
		return swWrongLength, nil
	}
	c.wasTypeRefused = !c.chip.setType(cardType(cmd.Data[0]))
	if c.wasTypeRefused {
		return swNotSupported, nil
	}
	c.file = wholeMemory
	// An ACS reader cycles the power here, which closes a card that its Verify has
	// opened. To the MKT commands, Set type is no more than a selection.
	if card, ok := c.chip.(*sle); ok && card.verifiedByACS {
		return swOK, card.forgetCode(ctx)
	}
	return swOK, nil
}

// acsPageSize checks the command and changes nothing, since writes are cut to a
// page that suits every chip.
func (c *Card) acsPageSize(cmd iso7816.APDU) status {
	const least, most = 3, 7 // as powers of two
	_, isI2C := c.chip.(*i2c)
	switch {
	case params(cmd) != 0:
		return swWrongP1P2
	case len(cmd.Data) != 1:
		return swWrongLength
	case !isI2C, cmd.Data[0] < least, cmd.Data[0] > most:
		return swNotSupported
	}
	return swOK
}

func (c *Card) acsWrite(ctx context.Context, cmd iso7816.APDU) (status, error) {
	switch card := c.chip.(type) {
	case *sle:
		if code := card.newCodeIn(c.file.start+params(cmd), cmd.Data); code != nil {
			return card.storeCode(ctx, code)
		}
	case *gpm:
		switch card.acsType {
		case typePhone:
			return c.acsWriteCounter(ctx, cmd)
		case 0: // ACS lacks the card, so nothing says what the data means
			return swNotSupported, nil
		}
	}
	return c.write(ctx, cmd)
}

// acsWriteCounter is WRITE_ONE_BYTE_MEMORY_CARD, whose data is a mode and one byte.
func (c *Card) acsWriteCounter(ctx context.Context, cmd iso7816.APDU) (status, error) {
	switch {
	case len(cmd.Data) != 2:
		return swWrongLength, nil
	case cmd.Data[0] != acsPlainWrite:
		return swNotSupported, nil
	}
	cmd.Data = cmd.Data[1:]
	return c.write(ctx, cmd)
}

// newCodeIn returns the code in a write that is ACS's way to change an SLE4428's:
// the whole code and nothing else, but for a full counter before it.
func (c *sle) newCodeIn(addr int, data []byte) []byte {
	if addr == c.counterAt && len(data) > 0 && data[0] == c.allTries {
		addr, data = addr+1, data[1:]
	}
	if c.reachesSecurity(addr) && addr == c.counterAt+1 && len(data) == c.codeSize {
		return data
	}
	return nil
}

func (c *Card) acsCode(ctx context.Context, cmd iso7816.APDU) ([]byte, status, error) {
	card, ok := c.chip.(*sle)
	wantParams := 0
	if cmd.INS == insACSChangeCode {
		wantParams = 1 // where the code lies in an SLE4442's security memory
	}
	switch {
	case params(cmd) != wantParams:
		return nil, swWrongP1P2, nil
	case !ok || !card.hasCode():
		return nil, swNotSupported, nil
	case cmd.INS == insACSCounter && (cmd.Ne == 0 || len(cmd.Data) > 0):
		return nil, swWrongLength, nil
	case cmd.INS == insACSCounter:
		shown, err := card.readSecurity(ctx, card.bus)
		return shown[:min(cmd.Ne, len(shown))], swOK, err
	case cmd.INS == insACSChangeCode:
		sw, err := card.storeCode(ctx, cmd.Data)
		return nil, sw, err
	}
	sw, err := card.acsVerify(ctx, cmd.Data)
	return nil, sw, err
}

// acsVerify answers 90 and the error counter: full after the right code, and 00
// if the card is blocked.
func (c *sle) acsVerify(ctx context.Context, code []byte) (status, error) {
	sw, err := c.verify(ctx, code)
	if sw == swWrongLength || sw == swNotWritten {
		return sw, err
	}
	c.verifiedByACS = c.verified
	return swOK | status(c.counter), err
}
