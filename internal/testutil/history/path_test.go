package history

// This file moves bytes between two sockets. All of it runs with their lock held.

import (
	"fmt"
	"syscall"
	"time"
)

const (
	segmentSize = 1448
	// burstTime is how often a serial adapter hands over what has come.
	burstTime = 16 * ms
	// keepAliveTime is when an idle connection to a host that is off fails.
	keepAliveTime = 5 * time.Second
)

// path is what lies between two sockets. Over the zero value, all arrives at once.
type path struct {
	delay time.Duration // each way
	// ackDelay is how long the far end holds an ACK back. If it is set, the near end
	// follows Nagle's algorithm, as a socket does by default.
	ackDelay time.Duration
	byteTime time.Duration // of a serial line
}

func (p path) String() string {
	return fmt.Sprintf("delay %s, ACK delay %s, %s a byte", p.delay, p.ackDelay, p.byteTime)
}

// travel has something arrive at the peer, behind all that went before it.
func (s *socket) travel(size int, arrive func()) {
	takes := s.delay + time.Duration(size)*s.byteTime
	if takes == 0 && len(s.onTheWay) == 0 {
		arrive()
		return
	}
	s.onTheWay = append(s.onTheWay, arrive)
	s.lastArrival = time.Now().Add(max(takes, time.Until(s.lastArrival)))
	s.after(time.Until(s.lastArrival), func() {
		first := s.onTheWay[0]
		s.onTheWay = s.onTheWay[1:]
		first()
	})
}

func (s *socket) after(d time.Duration, f func()) { time.AfterFunc(d, func() { s.update(f) }) }

// sendable returns how many of the unsent bytes may go now.
func (s *socket) sendable() int {
	n := min(len(s.unsent), s.peer.capacity-len(s.peer.unread)-s.travelling)
	switch {
	case s.isReset, s.byteTime > 0 && s.travelling > 0:
		return 0
	case s.byteTime > 0:
		return min(n, int(burstTime/s.byteTime))
	case s.followsNagle && s.unacked > 0 && !s.isEnding:
		return n - n%segmentSize
	}
	return n
}

// pump sends what may go.
func (s *socket) pump() {
	for n := s.sendable(); n > 0; n = s.sendable() {
		part := s.unsent[:n]
		s.unsent = s.unsent[n:]
		s.travelling += n
		s.unacked += n
		s.travel(n, func() {
			s.travelling -= n
			s.peer.receive(part)
		})
		s.acknowledge()
	}
	if s.isEnding && !s.sentFIN && !s.isReset && len(s.unsent) == 0 {
		s.sentFIN = true
		s.acknowledge()
		s.travel(0, s.peer.receiveFIN)
	}
}

func (s *socket) receive(b []byte) {
	switch {
	case s.isReset, s.isOff:
		return
	case s.isClosed:
		s.sendReset()
		return
	}
	s.unread = append(s.unread, b...)
	s.onData(b)
	s.toAck += len(b)
	switch {
	case s.byteTime > 0:
		s.peer.receiveACK(s.toAck)
		s.toAck = 0
	case !s.peer.followsNagle, s.toAck >= 2*segmentSize:
		s.acknowledge()
	case s.toAck == len(b):
		s.after(s.ackDelay, s.acknowledge)
	}
}

func (s *socket) acknowledge() {
	if n := s.toAck; n > 0 && !s.isReset && !s.isOff {
		s.toAck = 0
		s.travel(0, func() { s.peer.receiveACK(n) })
	}
}

func (s *socket) receiveACK(n int) {
	if !s.isReset {
		s.unacked -= n
		s.onACK(n)
		s.pump()
	}
}

func (s *socket) receiveFIN() {
	if !s.isReset && !s.isOff {
		s.gotFIN = true
		s.onPeerEnd(false)
	}
}

// sendReset drops what is unsent.
func (s *socket) sendReset() {
	if !s.isReset {
		s.isReset = true
		s.onEnd(true)
		s.travel(0, func() { s.peer.fail(syscall.ECONNRESET) })
	}
}

func (s *socket) fail(cause error) {
	if !s.isReset {
		s.isReset, s.pendingErr = true, cause
		s.onPeerEnd(true)
	}
}

// switchOff has this end fall silent. Keep-alive tells the peer, unless that has
// bytes to send again.
func (s *socket) switchOff() {
	s.isOff, s.unsent = true, nil
	s.after(keepAliveTime, func() {
		if s.peer.undelivered() == 0 {
			s.peer.fail(syscall.ETIMEDOUT)
		}
	})
}

func (s *socket) undelivered() int { return len(s.unsent) + s.unacked }
