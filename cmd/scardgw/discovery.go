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
	return r.TLS.CertFile == "" && slices.ContainsFunc(r.Listen, func(addr config.Address) bool {
		parsed, err := netip.ParseAddrPort(string(addr))
		isNameOrEmpty := err != nil
		return isNameOrEmpty || parsed.Addr().IsUnspecified() || parsed.Addr().Is4() && !parsed.Addr().IsLoopback()
	})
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
}
