package discovery

import (
	"net/netip"
	"time"
)

// A reply is 66 times the size of a request, whose sender can be forged. An app's
// search sends a few requests at once, and is then silent for seconds.
const (
	limitPeriod      = time.Second
	requestsPerAsker = 4
	repliesInAll     = 128
)

// rateLimit counts what has been answered in the current period.
type rateLimit struct {
	since    time.Time
	requests map[netip.Addr]int // it has at most repliesInAll keys
	replies  int
}

// take reports whether a request may get its replies, which is all or none of them.
func (l *rateLimit) take(now time.Time, asker netip.Addr, replies int) bool {
	if now.Sub(l.since) >= limitPeriod {
		*l = rateLimit{since: now, requests: map[netip.Addr]int{}}
	}
	if l.requests[asker] == requestsPerAsker || l.replies >= repliesInAll {
		return false
	}
	l.requests[asker]++
	l.replies += replies
	return true
}
