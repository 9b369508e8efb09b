// Package transcript replays a written dialogue in tests, as a link to a card
// or as a serial port. Silence takes no time.
package transcript

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/internal/fault"
	"scardgw/internal/testutil/hextest"
)

// Script is the other end of a dialogue.
type Script struct {
	// Waits holds the wait of the first Receive after each Send.
	Waits []time.Duration

	t       testing.TB
	steps   []string
	unread  []byte
	damaged bool
	sent    bool
	mode    string
}

// New reads a dialogue with one step on each line, and "#" comments:
//
//	> 03 07      the host's next write
//	< 43 85      bytes for the host
//	! 00         the same, with a parity error
//	= 9600 8E2   the port's setting at the next write
//
// The test fails if a step is left unused.
func New(t testing.TB, dialogue string) *Script {
	s := &Script{t: t}
	for line := range strings.Lines(dialogue) {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		if line != "" {
			s.steps = append(s.steps, line)
		}
	}
	t.Cleanup(func() {
		if !t.Failed() {
			require.Empty(t, s.steps, "unused steps")
		}
	})
	return s
}

// next takes the next step if it is of the given kind.
func (s *Script) next(kind byte) (string, bool) {
	if len(s.steps) == 0 || s.steps[0][0] != kind {
		return "", false
	}
	step := strings.TrimSpace(s.steps[0][1:])
	s.steps = s.steps[1:]
	return step, true
}

// Write checks p against the dialogue.
func (s *Script) Write(p []byte) (int, error) {
	s.t.Helper()
	if mode, ok := s.next('='); ok {
		require.Equal(s.t, mode, s.mode, "setting for % X", p)
	}
	want, ok := s.next('>')
	require.True(s.t, ok, "unexpected write: % X", p)
	require.Equal(s.t, fmt.Sprintf("% X", hextest.Bytes(want)), fmt.Sprintf("% X", p), "%d steps before the end", len(s.steps))
	require.Empty(s.t, s.unread, "the host wrote % X while bytes were in flight", p)
	reply, ok := s.next('<')
	s.damaged = false
	if !ok {
		reply, s.damaged = s.next('!')
	}
	s.unread, s.sent = hextest.Bytes(reply), true
	return len(p), nil
}

// Read returns the bytes that the dialogue has ready.
func (s *Script) Read(p []byte) (int, error) {
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	if n > 0 && s.damaged {
		return n, fault.ErrParity
	}
	return n, nil
}

// Send is Write for a link.
func (s *Script) Send(_ context.Context, p []byte) error {
	s.t.Helper()
	_, err := s.Write(p)
	return err
}

// Receive is Read for a link.
func (s *Script) Receive(_ context.Context, p []byte, wait time.Duration) (int, error) {
	if s.sent {
		s.Waits, s.sent = append(s.Waits, wait), false
	}
	return s.Read(p)
}

// SetMode notes the port's setting.
func (s *Script) SetMode(mode *serial.Mode) error {
	stop := map[serial.StopBits]int{serial.OneStopBit: 1, serial.TwoStopBits: 2}[mode.StopBits]
	s.mode = fmt.Sprintf("%d %d%c%d", mode.BaudRate, mode.DataBits, "NOE"[mode.Parity], stop)
	return nil
}

// SetReadTimeout does nothing.
func (*Script) SetReadTimeout(time.Duration) error { return nil }

// SetRTS does nothing.
func (*Script) SetRTS(bool) error { return nil }

// Close does nothing.
func (*Script) Close() error { return nil }
