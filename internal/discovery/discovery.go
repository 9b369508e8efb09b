// Package discovery answers apps that search the network for a Zebra printer.
//
// An app sends its request by UDP to the broadcast address, to 224.0.1.55 or to
// one host, and connects by TCP to the IPv4 address and the port in each reply.
// Only a socket on the wildcard address gets the first two kinds.
package discovery

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"scardgw/internal/allowlist"
)

// Reader is a card reader that takes connections without TLS.
type Reader struct {
	Name      string           // for the app's list of printers; the serial number follows from it
	Firmware  string           // the value of appl.name
	Listeners []netip.AddrPort // the first that an asker can reach is announced
	Allow     []netip.Prefix
}

// readErrorPause keeps a socket that fails again and again from using up a core.
const readErrorPause = 100 * time.Millisecond

// Serve answers the requests that come to an IPv4 socket until ctx ends, and closes it.
func Serve(ctx context.Context, conn *net.UDPConn, readers []Reader, log *slog.Logger) error {
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stop()
	r := responder{readers: readers, bound: conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), route: localAddressFor}
	if r.bound.IsUnspecified() {
		ctx, cancel := context.WithCancel(ctx)
		var joining sync.WaitGroup
		defer joining.Wait()
		defer cancel()
		joining.Go(func() { stayInGroup(ctx, conn, log) })
	}
	datagram := make([]byte, 1<<16) // Windows fails a read that would cut one short
	for {
		n, asker, err := conn.ReadFromUDPAddrPort(datagram)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		case err != nil:
			log.Debug("discovery request not read", "cause", err)
			time.Sleep(readErrorPause)
			continue
		}
		for _, b := range r.answer(time.Now(), datagram[:n], asker) {
			if _, err := conn.WriteToUDPAddrPort(b, asker); err != nil {
				log.Debug("discovery reply not sent", "asker", asker.String(), "cause", err)
			}
		}
	}
}

// localAddressFor returns the address from which this host reaches the asker.
// Connecting a UDP socket only looks up the route, and sends nothing.
func localAddressFor(asker netip.AddrPort) (netip.Addr, error) {
	conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(asker))
	if err != nil {
		return netip.Addr{}, err
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}

// responder decides what a datagram gets.
type responder struct {
	readers []Reader
	bound   netip.Addr // the socket's own address
	route   func(asker netip.AddrPort) (netip.Addr, error)
	limit   rateLimit
}

func (r *responder) answer(now time.Time, datagram []byte, asker netip.AddrPort) (replies [][]byte) {
	ip := asker.Addr().Unmap()
	if !isRequest(datagram) || !isOneHost(ip) || asker.Port() == 0 {
		return nil
	}
	readers := slices.DeleteFunc(slices.Clone(r.readers), func(reader Reader) bool { return !reader.isOpenTo(ip) })
	if len(readers) == 0 || !r.limit.take(now, ip, len(readers)) {
		return nil
	}
	local := r.bound
	if local.IsUnspecified() {
		var err error
		local, err = r.route(asker)
		if err != nil {
			return nil // a reply has no route either
		}
	}
	for _, reader := range readers {
		replies = append(replies, reply(reader, reader.addressFor(ip, local)))
	}
	return replies
}

func isOneHost(ip netip.Addr) bool {
	return ip.Is4() && (ip.IsGlobalUnicast() || ip.IsLoopback() || ip.IsLinkLocalUnicast())
}

// isOpenTo reports whether an asker may connect to the reader, and can.
func (r Reader) isOpenTo(asker netip.Addr) bool {
	return allowlist.Admits(r.Allow, asker) &&
		slices.ContainsFunc(r.Listeners, func(l netip.AddrPort) bool { return reaches(asker, l.Addr().Unmap()) })
}

// reaches reports whether an asker can connect to a listener over IPv4. In Go a
// listener on the IPv6 wildcard takes IPv4 too.
func reaches(asker, listener netip.Addr) bool {
	return listener.IsUnspecified() || listener.Is4() && (asker.IsLoopback() || !listener.IsLoopback())
}

// addressFor returns where an asker that the reader is open to should connect.
// It prefers local, the address on the asker's side of this host.
func (r Reader) addressFor(asker, local netip.Addr) (addr netip.AddrPort) {
	for _, l := range r.Listeners {
		ip := l.Addr().Unmap()
		if ip.IsUnspecified() || ip == local {
			return netip.AddrPortFrom(local, l.Port())
		}
		if !addr.IsValid() && reaches(asker, ip) {
			addr = netip.AddrPortFrom(ip, l.Port())
		}
	}
	return addr
}
