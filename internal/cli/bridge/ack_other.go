//go:build !linux

package bridge

import "net"

// acknowledgeAtOnce does nothing, since TCP_QUICKACK is Linux's.
func acknowledgeAtOnce(net.Conn) {}
