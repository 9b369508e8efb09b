// Package interrupt lets a context end a blocking system call, on Linux. Some
// drivers tell how a transfer went only to a call that waits for it, and neither
// a deadline nor closing the descriptor ends such a call.
package interrupt

import (
	"context"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// wakeUp is a real-time signal, which Go's runtime catches and ignores.
const wakeUp = unix.Signal(40)

// repeat is the time between signals. One that comes before the call is wasted.
const repeat = 5 * time.Millisecond

// Call runs f, whose system calls fail with EINTR once ctx has ended. The
// signals that the program handles do not disturb them.
func Call(ctx context.Context, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before, others := new(unix.Sigset_t), allBut(wakeUp)
	if err := unix.PthreadSigmask(unix.SIG_SETMASK, others, before); err != nil {
		return err
	}
	defer unix.PthreadSigmask(unix.SIG_SETMASK, before, nil) //nolint:errcheck // it has just worked

	thread, returned, quiet := unix.Gettid(), make(chan struct{}), make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(quiet)
		for {
			_ = unix.Tgkill(unix.Getpid(), thread, wakeUp)
			select {
			case <-returned:
				return
			case <-time.After(repeat):
			}
		}
	})
	err := f()
	close(returned)
	if !stop() {
		<-quiet // no signal may hit the thread's next call
	}
	return err
}

func allBut(signal unix.Signal) *unix.Sigset_t {
	var set unix.Sigset_t
	for i := range set.Val {
		set.Val[i] = ^set.Val[i]
	}
	const bits = 1024 / len(set.Val)
	set.Val[int(signal-1)/bits] &^= 1 << (int(signal-1) % bits)
	return &set
}
