package server

import (
	"slices"
	"time"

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

// answerer returns a function that sends an answer after the replies to the card
// lines that have come so far.
func (c *client) answerer() func([]byte) {
	afterLines := c.lines.received.Load()
	return func(b []byte) { c.sendAnswer(b, afterLines) }
}

// question takes any question but ESC h.
func (p *printing) question(token stream.Token) {
	if p.sender == nil || p.isDamaged || p.client.isCutOff() {
		// The printer does not get it. Only as a job, or for lack of a printer, is that counted.
		if token.Kind == stream.Request || (p.sender == nil && token.Answer == nil) {
			p.data(token)
		}
		p.answer(token.Answer)
		return
	}
	send := p.client.answerer()
	q := printer.Question{Token: token, Deliver: send}
	if rewrite := token.Rewrite; rewrite != nil {
		q.Deliver = func(part []byte) { send(rewrite(part)) }
	}
	if answer := token.Answer; answer != nil {
		q.StandIn = func(printer.Condition) { send(answer) }
	}
	p.ask(q)
}

// answer gives the gateway's own answer, after those to the questions before it.
func (p *printing) answer(b []byte) {
	switch send := p.client.answerer(); {
	case b == nil || p.client.isCutOff():
	case p.sender == nil:
		send(b)
	default:
		p.ask(printer.Question{Token: stream.Token{Kind: stream.Answered}, StandIn: func(printer.Condition) { send(b) }})
	}
}

// status answers ESC h, or has the printer answer it.
func (p *printing) status(token stream.Token) {
	switch s := p.client.server; {
	case p.sender == nil:
		p.answer([]byte{statusReady})
	case p.hasLostAJob.Swap(false) || p.isDamaged:
		p.answer([]byte{statusPaperOut})
		p.resume()
	case !p.client.isCutOff():
		send := p.client.answerer()
		isFirst := true
		p.ask(printer.Question{
			Token: token,
			Deliver: func(part []byte) {
				if isFirst {
					s.printerFaults.Store(uint32(part[0] & (statusPaperOut | statusHeadOpen)))
				}
				isFirst = false
				send(part)
			},
			StandIn: func(c printer.Condition) { send([]byte{p.statusInPrintersPlace(c)}) },
		})
	}
}

func (p *printing) statusInPrintersPlace(condition printer.Condition) byte {
	s := p.client.server
	busy := statusBusy | byte(s.printerFaults.Load())
	switch {
	case p.hasLostAJob.Swap(false):
		return statusPaperOut
	case condition == printer.Ready:
		return statusReady
	case condition == printer.Busy:
		return busy
	case s.cfg.PrinterRetry == 0:
		return statusPaperOut
	}
	return busy | statusPaperOut
}

// ask queues a question. Reading pauses while the client has too many.
func (p *printing) ask(q printer.Question) {
	token := q.Token
	isJob := token.Kind == stream.Request
	switch {
	case isJob:
		p.forwardBlanks()
		p.beforeJobBytes()
	case token.Kind != stream.Answered:
		if p.last == nothingYet {
			q.Token.Bytes = slices.Concat(p.blanks, token.Bytes) // they only clear the printer's line
		}
		p.blanks = nil
		p.last = printerBytes
		p.noteQueued()
	}
	p.progress = token.Progress
	isQueued := p.client.awaitPrinter(func(limit time.Duration) bool { return p.sender.Ask(q, limit) })
	if isJob && !isQueued {
		p.forward(token.Bytes, token.Progress) // nobody waits for its answer any more
	}
}
