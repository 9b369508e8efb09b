package serialport

import (
	"errors"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/windows"
)

// handOverTime is the longest wait for input that the driver already has.
const handOverTime = time.Second

// transfer is an overlapped read or write, which may outlast the call that began it.
type transfer struct {
	size       int // how many bytes were asked for
	overlapped *windows.Overlapped
	done       chan struct{}

	// These hold the result once done is closed.
	data []byte
	err  error
}

// startTransfer calls ReadFile or WriteFile. The buffer then belongs to the transfer.
func startTransfer(handle windows.Handle, call func(windows.Handle, []byte, *uint32, *windows.Overlapped) error, buffer []byte) (*transfer, error) {
	event, err := windows.CreateEvent(nil, 1, 0, nil)
	if err != nil {
		return nil, err
	}
	overlapped := &windows.Overlapped{HEvent: event}
	var pinner runtime.Pinner
	pinner.Pin(overlapped)
	pinner.Pin(&buffer[0])
	release := func() {
		pinner.Unpin()
		_ = windows.CloseHandle(event)
	}
	t := &transfer{size: len(buffer), overlapped: overlapped, done: make(chan struct{})}
	finish := func() {
		// It waits on the event, so the handle may be closed meanwhile.
		var n uint32
		t.err = windows.GetOverlappedResult(handle, overlapped, &n, true)
		t.data = buffer[:n]
		release()
		close(t.done)
	}
	err = call(handle, buffer, new(uint32), overlapped)
	switch {
	case err == nil:
		finish()
	case errors.Is(err, windows.ERROR_IO_PENDING):
		go finish()
	default:
		release()
		return nil, err
	}
	return t, nil
}

// wait returns the transfer's error, or else why it gave up. A negative time-out
// means none.
func (t *transfer) wait(timeout time.Duration, closed <-chan struct{}) error {
	var expired <-chan time.Time
	if timeout >= 0 {
		expired = time.After(timeout)
	}
	select {
	case <-t.done:
	case <-closed:
		return os.ErrClosed
	case <-expired:
		// A last look, in case this process was slower than the device.
		if atomic.LoadUintptr(&t.overlapped.Internal) == uintptr(windows.STATUS_PENDING) {
			return os.ErrDeadlineExceeded
		}
		select {
		case <-t.done:
		case <-time.After(handOverTime):
			return os.ErrDeadlineExceeded
		}
	}
	return t.err
}
