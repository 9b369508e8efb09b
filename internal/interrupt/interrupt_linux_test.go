package interrupt_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"golang.org/x/sys/unix"

	"scardgw/internal/interrupt"
)

func block(d time.Duration) error {
	length := unix.NsecToTimespec(d.Nanoseconds())
	return unix.Nanosleep(&length, nil)
}

func TestTheContextEndsACallThatBeginsAfterTheFirstSignal(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	err := interrupt.Call(ctx, func() error {
		cancel()
		assert.ErrorIs(t, block(time.Minute), unix.EINTR)
		return block(time.Minute)
	})
	assert.ErrorIs(t, err, unix.EINTR)
}

func TestOtherSignalsWaitForTheCall(t *testing.T) {
	err := interrupt.Call(t.Context(), func() error {
		thread, sent := unix.Gettid(), make(chan struct{})
		go func() {
			for range 100 {
				_ = unix.Tgkill(unix.Getpid(), thread, unix.SIGCHLD)
				_ = block(100 * time.Microsecond)
			}
			close(sent)
		}()
		defer func() { <-sent }()
		return block(30 * time.Millisecond)
	})
	assert.NoError(t, err)
}
