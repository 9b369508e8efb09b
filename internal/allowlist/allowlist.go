// Package allowlist says which addresses the "allow" setting lets in.
package allowlist

import (
	"net/netip"
	"slices"
)

// Admits reports whether ip is in one of the networks. With no networks, only
// loopback is.
func Admits(networks []netip.Prefix, ip netip.Addr) bool {
	if len(networks) == 0 {
		return ip.IsLoopback()
	}
	ip = ip.Unmap().WithZone("")
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool {
		const mapping = 96 // bits of ::ffff:0:0
		if p.Addr().Is4In6() && p.Bits() >= mapping {
			p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-mapping)
		}
		return p.Contains(ip)
	})
}
