package printer

// This file gives a job its place in the queue.
//
// A client that connects, sends a job and closes, again and again, has several
// connections waiting to be read at once, and the system does not say whose
// bytes came first. So for a moment after a connection is made, the older ones
// from its address may still put their jobs in front of its own.

import (
	"container/list"
	"slices"
	"time"
)

// orderWindow is that moment.
const orderWindow = 60 * time.Millisecond

// register adds a new sender to those of its address.
func (s *Sender) register() {
	p := s.printer
	s.isNew = len(p.senders[s.address]) > 0
	p.senders[s.address] = append(p.senders[s.address], s)
	if !s.isNew {
		return
	}
	// In two halves, so that one pause of the whole process cannot use it all up.
	time.AfterFunc(orderWindow/2, func() {
		time.AfterFunc(orderWindow/2, func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			s.isNew = false
			s.unregisterIfDone()
			p.wake.raise()
		})
	})
}

func (s *Sender) unregisterIfDone() {
	if s.isNew || !s.isClosed {
		return
	}
	all := s.printer.senders
	all[s.address] = slices.DeleteFunc(all[s.address], func(other *Sender) bool { return other == s })
	if len(all[s.address]) == 0 {
		delete(all, s.address)
	}
}

// mayBeOvertaken reports whether an older sender may yet put a job before those of s.
func (s *Sender) mayBeOvertaken() bool {
	if !s.isNew {
		return false
	}
	same := s.printer.senders[s.address]
	return slices.ContainsFunc(same[:slices.Index(same, s)], func(older *Sender) bool { return !older.isClosed })
}

// enqueue starts a job.
func (s *Sender) enqueue() *job {
	j := &job{sender: s, came: time.Now()}
	if later := s.firstJobToOvertake(); later != nil {
		j.place = s.printer.queue.InsertBefore(j, later)
	} else {
		j.place = s.printer.queue.PushBack(j)
	}
	s.jobs = append(s.jobs, j)
	s.intake.jobs++
	j.account(0, overhead)
	return j
}

func (s *Sender) firstJobToOvertake() *list.Element {
	same := s.printer.senders[s.address]
	for _, later := range same[slices.Index(same, s)+1:] {
		if later.isNew && len(later.jobs) > 0 {
			return later.jobs[0].place
		}
	}
	return nil
}
