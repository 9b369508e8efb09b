package server

import (
	"bytes"

	"scardgw/internal/printer"
	"scardgw/internal/stream"
)

// The bits of the answer to ESC h. Zebra's SDK takes busy alone for ready.
const (
	statusReady    = 0x00
	statusBusy     = 0x01
	statusPaperOut = 0x02
	statusHeadOpen = 0x04
)

// query has the printer answer a getvar line or a JSON object.
func (j *jobs) query(token stream.Token) {
	if j.isDamaged {
		j.client.answerInTurn(token.Answer)
		return
	}
	answer := bytes.Clone(token.Answer)
	j.ask(token, printer.Query{Fallback: func(bool) []byte { return answer }, Filter: token.Rewrite})
}

// status answers ESC h, or has the printer answer it.
func (j *jobs) status(token stream.Token) {
	switch {
	case j.sender == nil:
		j.client.answerInTurn([]byte{statusReady})
	case j.hasLost.Swap(false) || j.isDamaged:
		j.client.answerInTurn([]byte{statusPaperOut})
	default:
		j.ask(token, printer.Query{MayBeData: true, Fallback: j.statusInPrintersPlace, Filter: j.client.server.faultWatcher()})
	}
	j.resume()
}

func (j *jobs) ask(token stream.Token, query printer.Query) {
	if j.client.mustReset.Load() {
		return
	}
	if !j.isPrinting {
		j.startPrinting()
	}
	query.Bytes, query.Progress, j.progress = token.Bytes, token.Progress, token.Progress
	j.noteQueued()
	j.sender.Ask(query)
}

func (j *jobs) statusInPrintersPlace(printerIsDown bool) []byte {
	s := j.client.server
	status := statusBusy | byte(s.printerFaults.Load())
	switch hasLost := j.hasLost.Swap(false); {
	case hasLost, printerIsDown && s.cfg.PrinterRetry == 0:
		status = statusPaperOut
	case printerIsDown:
		status |= statusPaperOut
	}
	return []byte{status}
}

// faultWatcher returns a filter that keeps the fault bits of the answer to one ESC h.
func (s *Server) faultWatcher() func([]byte) []byte {
	isFirst := true
	return func(part []byte) []byte {
		if isFirst && len(part) == 1 {
			s.printerFaults.Store(uint32(part[0] & (statusPaperOut | statusHeadOpen)))
		}
		isFirst = false
		return part
	}
}
