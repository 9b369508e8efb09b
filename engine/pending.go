package engine

import (
	"scardgw/internal/iso7816"
	"scardgw/scard"
)

// pendingResponse is the part of a long response that did not fit into its reply frame.
// The client fetches it with GET RESPONSE, as it would from a card.
type pendingResponse struct {
	response []byte // the remaining data, then the card's own status word
}

// keep returns as much of a card's response as fits, and holds back the rest.
func (r *pendingResponse) keep(response []byte) []byte {
	r.response = response
	return r.take(scard.MaxData)
}

// serve answers a GET RESPONSE from what is pending. Any other command drops it.
func (r *pendingResponse) serve(raw []byte) ([]byte, bool) {
	if r.response == nil {
		return nil, false
	}
	apdu, err := iso7816.ParseAPDU(raw)
	if err != nil || apdu.INS != iso7816.InsGetResponse || len(apdu.Data) > 0 {
		r.response = nil
		return nil, false
	}
	if apdu.Ne == 0 {
		return r.take(scard.MaxData), true
	}
	return r.take(min(apdu.Ne, scard.MaxData)), true
}

func (r *pendingResponse) take(n int) []byte {
	part, remaining := r.response, len(r.response)-2-n
	if remaining <= 0 {
		r.response = nil
		return part
	}
	r.response = part[n:]
	if remaining > 0xFF {
		remaining = 0
	}
	return append(part[:n:n], 0x61, byte(remaining))
}
