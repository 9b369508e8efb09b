package server

import (
	"net"
	"runtime"
	"syscall"
)

// watcherOf returns nil for a connection that is neither the system's nor its own watcher.
func watcherOf(conn net.Conn) inputWatcher {
	switch conn := conn.(type) {
	case inputWatcher:
		return conn
	case syscall.Conn:
		if raw, err := conn.SyscallConn(); err == nil {
			return socket{raw}
		}
	}
	return nil
}

// socket asks the system about a connection's input.
type socket struct{ raw syscall.RawConn }

func (s socket) AwaitInput() error {
	calls := 0
	return s.raw.Read(func(fd uintptr) bool {
		calls++
		// On Windows only the wait shows an end of input. Elsewhere it may end for nothing.
		return isReadable(fd) || (calls > 1 && runtime.GOOS == "windows")
	})
}

func (s socket) HasInput() (hasInput bool) {
	_ = s.raw.Control(func(fd uintptr) { hasInput = isReadable(fd) }) // a closed one has none
	return hasInput
}
