package history

// This file holds the rules on the lines that follow a NAK 21 or 22.

import "time"

const (
	// quietTime is the silence that ends a batch.
	quietTime = 500 * ms
	// noticeTime is how much longer the gateway may need to see one.
	noticeTime = 100 * ms
)

// quietAt returns the first time, from a given one on, at which a client had sent
// nothing for a while.
func (c *conn) quietAt(from, while time.Duration) time.Duration {
	for _, s := range c.silences {
		if at := max(from, s.from+while); at <= s.to {
			return at
		}
	}
	return max(from, c.lastInput+while)
}

// isInBatchOf reports whether the client may have sent b before it knew of the NAK for l.
func (k *checker) isInBatchOf(l, b *line) bool {
	return b.batch == l.batch || b.began < l.conn.quietAt(l.reply.at, quietTime)
}

// mayBeInBatchOf is false for a client that waited for the NAK, after a silence.
func (k *checker) mayBeInBatchOf(l, b *line) bool {
	if l.conn.quietAt(l.reply.at, quietTime) == l.reply.at {
		return b.began <= l.reply.at
	}
	return b.began <= l.conn.quietAt(l.reply.at, quietTime+noticeTime)
}

func (k *checker) checkBatch(b *line) {
	var ended *line
	for _, l := range k.linesOf[b.conn] {
		switch {
		case l.id >= b.id:
		case l.endsSession() && k.isInBatchOf(l, b) && ended == nil:
			ended = l
		case l.kind == kindATR && l.isAcked() && ended != nil && k.wasMeantFor(ended, b.run.card):
			ended = nil
		}
	}
	switch {
	case ended == nil:
	case b.batch == ended.batch:
		k.fail(ruleBatch, "%s ran, though it was sent together with %s", b, ended)
	default:
		k.fail(ruleBatch, "%s ran, with no silence since the NAK for %s", b, ended)
	}
}

// wasMeantFor reports whether a card is the one of the connection's last ACK before
// a line. Outside a session, it is the one that was in when the line came.
func (k *checker) wasMeantFor(failed *line, card int) bool {
	var last *line
	for _, l := range k.linesOf[failed.conn] {
		if l.id < failed.id && (l.isAcked() || l.kind == kindClose || l.endsSession()) {
			last = l
		}
	}
	if last != nil && last.isAcked() {
		known, _ := last.card()
		return known == card
	}
	return k.cards[card].from <= failed.came+lookTime || k.wasUnseen(card)
}
