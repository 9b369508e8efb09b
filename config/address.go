package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// Address is HOST:PORT as [net.Listen] and [net.Dial] take it. One address has
// one spelling: lower case, the short form of an IP address, and 127.0.0.1 for
// localhost. An empty host stands for every interface.
type Address string

var (
	// The last label is not a number, which would be a mistyped IP address.
	hostName = regexp.MustCompile(`^([a-z0-9_-]+\.)*[a-z0-9_-]*[a-z_][a-z0-9_-]*\.?$`)
	comPort  = regexp.MustCompile(`(?i)^(?:\\\\\.\\)?(COM\d+):?$`)
)

func isPort(text string) bool {
	_, err := strconv.ParseUint(text, 10, 16)
	return err == nil
}

func parseAddress(text string) (Address, error) {
	if isPort(text) {
		return "", fmt.Errorf("a port needs its host, as in 127.0.0.1:%s", text)
	}
	host, portText, err := net.SplitHostPort(text)
	if err != nil {
		return "", errors.New("expected HOST:PORT, such as 127.0.0.1:9100 or [::1]:9100")
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return "", errors.New("the port must be a number up to 65535")
	}
	ip, err := netip.ParseAddr(host)
	host = strings.ToLower(host)
	switch {
	case err == nil:
		host = ip.Unmap().String()
	case strings.TrimSuffix(host, ".") == "localhost":
		// The access rules count it as loopback, so no resolver gets a say.
		host = "127.0.0.1"
	case host != "" && !hostName.MatchString(host):
		return "", errors.New("the host is neither an IP address nor a host name")
	}
	return Address(net.JoinHostPort(host, strconv.FormatUint(port, 10))), nil
}

func (a Address) split() (host, port string) {
	host, port, _ = net.SplitHostPort(string(a)) // parseAddress has checked it
	return host, port
}

// isLoopback is false for a host name, which may resolve to anything.
func (a Address) isLoopback() bool {
	host, _ := a.split()
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback()
}

// isWildcard reports whether a listener on a takes every address. In Go each of
// these spellings covers both IPv4 and IPv6.
func (a Address) isWildcard() bool {
	host, _ := a.split()
	return host == "" || host == "0.0.0.0" || host == "::"
}

// overlaps reports whether listeners on a and b would want the same socket.
func (a Address) overlaps(b Address) bool {
	_, portA := a.split()
	_, portB := b.split()
	sharesPort := portA == portB && portA != "0"
	return sharesPort && (a == b || a.isWildcard() || b.isWildcard())
}

// reaches reports whether a connection to a would surely arrive at the listener.
func (a Address) reaches(listener Address) bool {
	return a == listener || a.isLoopback() && a.overlaps(listener)
}

// parsePrefix takes a CIDR block or a single address.
func parsePrefix(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if ip, ipErr := netip.ParseAddr(text); ipErr == nil {
		prefix, err = netip.PrefixFrom(ip, ip.BitLen()), nil
	}
	if err != nil {
		return prefix, errors.New("expected a network such as 192.168.1.0/24, or one IP address")
	}
	// Peers are matched by their IPv4 address, also on an IPv6 socket.
	const mappedBits = 96
	if ip := prefix.Addr(); ip.Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(ip.Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix.Masked(), nil
}

// isDevice reports whether text is written like a serial device.
func isDevice(text string) bool {
	return comPort.MatchString(text) || strings.ContainsAny(text, `/\`) && !strings.Contains(text, "://")
}

// deviceID is the same for two spellings of one device, such as a link in
// /dev/serial/by-id and its target. It is for comparing only: a device is
// opened by its configured path, since a link's target changes with replugging.
func deviceID(device string) string {
	if match := comPort.FindStringSubmatch(device); match != nil {
		return strings.ToUpper(match[1])
	}
	if target, err := filepath.EvalSymlinks(device); err == nil {
		device = target
	}
	if absolute, err := filepath.Abs(device); err == nil {
		return absolute
	}
	return device
}
