package pcsc

import (
	"errors"
	"slices"

	"scardgw/internal/fault"
	"scardgw/internal/iso7816"
	"scardgw/internal/reader/pcsc/service"
)

const eitherProtocol = service.T0 | service.T1

// looksContactless reports whether an ATR has the form 3B 8n 80 01, which a
// contactless reader makes up (PC/SC part 3). A few contact cards have it too.
func looksContactless(atr []byte) bool {
	return len(atr) > 4 && atr[0] == iso7816.TSDirect && atr[1]>>4 == 8 && atr[2] == 0x80 && atr[3] == 0x01
}

// withProtocol makes a call that chooses the card's protocol, by its last ATR.
// If the card or the reader refuses that choice, it tries once more with another.
//
// A contact card gets the first protocol in its ATR, as on the other readers:
// left to itself, the service takes T=1 whenever it is offered. A contactless
// card's ATR lists T=0 first, but many of its readers have only T=1.
func withProtocol(lastATR []byte, call func(accepted service.Protocols) error) error {
	atr, err := iso7816.ParseATR(lastATR)
	if err != nil {
		return call(eitherProtocol)
	}
	preferred, ok := atr.Choose()
	if !ok {
		return call(eitherProtocol)
	}
	first, second := service.T0<<preferred, eitherProtocol
	if looksContactless(atr.Raw) {
		first, second = eitherProtocol, service.T0
	}
	err = call(first)
	offersBoth := slices.Contains(atr.Protocols, iso7816.T0) && slices.Contains(atr.Protocols, iso7816.T1)
	if errors.Is(err, service.ProtocolMismatch) || offersBoth && mayBeRefusedProtocol(err) {
		return call(second)
	}
	return err
}

// mayBeRefusedProtocol goes by exclusion, as each service has its own result for
// that. pcscd's is "the card does not respond", and Microsoft names none.
func mayBeRefusedProtocol(err error) bool {
	cardIsGone := errors.Is(err, fault.ErrNoCard) || errors.Is(err, service.CardWasReset)
	return err != nil && !cardIsGone && !errors.Is(err, fault.ErrReaderBusy)
}
