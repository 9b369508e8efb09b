package engine

import (
	"scardgw/internal/iso7816"
	"scardgw/scard"
)

// moreData is the SW1 that announces more of a response.
const moreData = 0x61

// pendingResponse is the part of a long response that did not fit into its reply frame.
// The client fetches it with GET RESPONSE, as it would from a card.
//
// A full frame that ends in the card's own 61xx looks like one that was cut. So its
// status word stays pending, for a GET RESPONSE without Le alone. A client that
// fetches with those gets all that was cut, and never disturbs the card.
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
	isGetResponse := err == nil && apdu.INS == iso7816.InsGetResponse && len(apdu.Data) == 0
	hasData := len(r.response) > 2
	switch {
	case isGetResponse && apdu.Ne == 0:
		return r.take(scard.MaxData), true
	case isGetResponse && hasData:
		return r.take(min(apdu.Ne, scard.MaxData)), true
	}
	r.response = nil
	return nil, false
}

// take returns up to n bytes of data, and a status word.
func (r *pendingResponse) take(n int) []byte {
	all := r.response
	dataLen := len(all) - 2
	if dataLen <= n {
		r.response = nil
		if dataLen == scard.MaxData && all[dataLen] == moreData {
			r.response = all[dataLen:]
		}
		return all
	}
	r.response = all[n:]
	remaining := dataLen - n
	if remaining > 0xFF {
		remaining = 0
	}
	return append(all[:n:n], moreData, byte(remaining))
}
