package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"scardgw/config"
	"scardgw/internal/discovery"
	"scardgw/internal/oserr"
)

// bindDiscovery returns nil if discovery is off.
func bindDiscovery(addr config.Address) (*net.UDPConn, error) {
	if addr == "" {
		return nil, nil
	}
	conn, err := net.ListenPacket("udp4", string(addr))
	if oserr.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("UDP %s is in use by another program; stop that, or leave out --discovery-listen", addr)
	}
	if err != nil {
		return nil, fmt.Errorf("--discovery-listen: %w", err)
	}
	return conn.(*net.UDPConn), nil
}

// serveDiscovery announces the readers that an app can use. A reply cannot say
// that TLS is needed, so a reader with TLS is left out.
func (g *gateway) serveDiscovery(ctx context.Context) error {
	host, _ := os.Hostname() // it only tells gateways apart in an app's list
	var readers []discovery.Reader
	for _, r := range g.cfg.Readers {
		if r.TLS.CertFile != "" {
			continue
		}
		reader := discovery.Reader{Name: r.Name + "@" + host, Firmware: r.ApplName, Allow: r.Allow}
		for _, l := range g.listeners[r.Name] {
			reader.Listeners = append(reader.Listeners, l.Addr().(*net.TCPAddr).AddrPort())
		}
		readers = append(readers, reader)
	}
	g.log.Info("answering searches for a printer", "udp", g.discovery.LocalAddr().String())
	if cause, next := discoveryProblem(g.cfg); cause != "" {
		g.log.Warn("apps may not find this gateway", "cause", cause, "next", next)
	}
	for _, h := range hiddenReaders(g.cfg.Readers) {
		g.log.Warn("an app's search may not list this reader", "reader", h.name, "cause", h.cause(), "next", hiddenReaderAdvice)
	}
	return discovery.Serve(ctx, g.discovery, readers, g.log)
}

// discoveryProblem says why a search from another computer would fail, if it would.
func discoveryProblem(cfg config.Config) (cause, next string) {
	host, _, _ := net.SplitHostPort(string(cfg.DiscoveryListen))
	switch {
	case !slices.ContainsFunc(cfg.Readers, isOpenToNetwork):
		return "no reader takes IPv4 connections from other computers without TLS", "give one --listen :6101 and --allow"
	case host != "" && host != "0.0.0.0":
		return "a socket on one address gets no broadcasts", "use --discovery-listen :4201"
	}
	return "", ""
}

func isOpenToNetwork(r config.Reader) bool {
	network, _ := announcedHosts(r)
	return len(network) > 0
}

// anyHost stands for each spelling of the wildcard address.
const anyHost = ""

// announcedHosts returns the hosts that a reply for this reader can name.
func announcedHosts(r config.Reader) (network, loopback []string) {
	if r.TLS.CertFile != "" {
		return nil, nil
	}
	for _, addr := range r.Listen {
		host, _, _ := net.SplitHostPort(string(addr))
		switch ip, err := netip.ParseAddr(host); {
		case ip.IsUnspecified():
			network = append(network, anyHost)
		case ip.Is6():
		case err == nil && ip.IsLoopback():
			loopback = append(loopback, host)
		default:
			network = append(network, host)
		}
	}
	return network, loopback
}

// hiddenReader is one whose reply comes after another's with the same IP address.
// Zebra's SDK keeps only the first, whatever the ports.
type hiddenReader struct{ name, behind string }

const hiddenReaderAdvice = "give each reader an IP address of its own in listen, or enter its address and port in the app"

func (h hiddenReader) cause() string {
	return fmt.Sprintf("%q shares its IP address with %q, and Zebra's SDK lists only the first printer at an address", h.name, h.behind)
}

func hiddenReaders(readers []config.Reader) (hidden []hiddenReader) {
	for i, r := range readers {
		if at := slices.IndexFunc(readers[:i], func(earlier config.Reader) bool { return hides(earlier, r) }); at >= 0 {
			hidden = append(hidden, hiddenReader{r.Name, readers[at].Name})
		}
	}
	return hidden
}

// hides reports whether one search can get both readers at the same address.
func hides(earlier, later config.Reader) bool {
	earlierNetwork, earlierLoopback := announcedHosts(earlier)
	network, loopback := announcedHosts(later)
	if len(network) == 0 { // only this computer can find it
		return shareHost(slices.Concat(earlierNetwork, earlierLoopback), loopback)
	}
	return shareHost(earlierNetwork, network) && shareClients(earlier.Allow, later.Allow)
}

func shareHost(a, b []string) bool {
	return slices.ContainsFunc(a, func(x string) bool {
		return slices.ContainsFunc(b, func(y string) bool { return x == y || x == anyHost || y == anyHost })
	})
}

func shareClients(a, b []netip.Prefix) bool {
	return slices.ContainsFunc(a, func(p netip.Prefix) bool { return slices.ContainsFunc(b, p.Overlaps) })
}

func (d *doctor) checkDiscovery(cfg config.Config) {
	const check = "discovery-listen"
	if cfg.DiscoveryListen == "" {
		return
	}
	conn, err := bindDiscovery(cfg.DiscoveryListen)
	d.reportOpening(check, "UDP "+string(cfg.DiscoveryListen)+" is free", conn, err, "")
	if cause, next := discoveryProblem(cfg); cause != "" {
		d.add(check, verdictWarn, cause, next)
	}
	for _, h := range hiddenReaders(cfg.Readers) {
		d.add(check, verdictWarn, h.cause(), hiddenReaderAdvice)
	}
}
