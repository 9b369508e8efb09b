package discovery

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/ipv4"
)

// rejoinInterval is how often the interfaces are listed, as no event tells of a new
// one on every system. It is shorter than an app's search.
const rejoinInterval = 2 * time.Second

var zebraGroup = &net.UDPAddr{IP: net.IPv4(224, 0, 1, 55)}

// membership keeps a socket in Zebra's multicast group on each interface.
type membership struct {
	conn *ipv4.PacketConn
	log  *slog.Logger
	// tried has the last outcome of joining, by the interface's index.
	tried map[int]error
}

func stayInGroup(ctx context.Context, conn *net.UDPConn, log *slog.Logger) {
	m := membership{ipv4.NewPacketConn(conn), log, map[int]error{}}
	for {
		m.update(listInterfaces())
		select {
		case <-ctx.Done():
			return
		case <-time.After(rejoinInterval):
		}
	}
}

func (m *membership) update(interfaces []net.Interface) {
	// Linux allows a socket 20 memberships, and counts those of vanished interfaces.
	for index := range m.tried {
		if !slices.ContainsFunc(interfaces, func(i net.Interface) bool { return i.Index == index }) {
			_ = m.conn.LeaveGroup(&net.Interface{Index: index}, zebraGroup) // it may never have joined
			delete(m.tried, index)
		}
	}
	for _, iface := range interfaces {
		last, wasTried := m.tried[iface.Index]
		if wasTried && last == nil {
			continue
		}
		err := m.conn.JoinGroup(&iface, zebraGroup)
		if err != nil && !wasTried && !errors.Is(err, net.ErrClosed) {
			m.log.Debug("an interface gives no discovery by multicast", "interface", iface.Name, "cause", err)
		}
		m.tried[iface.Index] = err
	}
}

// listInterfaces returns those on which a search by multicast can arrive.
func listInterfaces() []net.Interface {
	interfaces, err := net.Interfaces()
	if err != nil { // the systemd unit forbids the netlink socket that this takes
		return interfacesIn("/sys/class/net")
	}
	return slices.DeleteFunc(interfaces, func(iface net.Interface) bool {
		return iface.Flags&net.FlagMulticast == 0 || !hasIPv4(iface)
	})
}

func hasIPv4(iface net.Interface) bool {
	addrs, _ := iface.Addrs() // it has none if it has just vanished
	return slices.ContainsFunc(addrs, func(addr net.Addr) bool {
		network, ok := addr.(*net.IPNet)
		return ok && network.IP.To4() != nil
	})
}

// interfacesIn reads Linux's folder of interfaces. It leaves out the ports of a
// bridge, of which each container adds one.
func interfacesIn(folder string) (interfaces []net.Interface) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return []net.Interface{{Index: 0, Name: "the system's choice"}}
	}
	for _, entry := range entries {
		if _, err := os.Lstat(filepath.Join(folder, entry.Name(), "master")); err == nil {
			continue
		}
		text, _ := os.ReadFile(filepath.Join(folder, entry.Name(), "ifindex")) // not every entry is an interface
		if index, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			interfaces = append(interfaces, net.Interface{Index: index, Name: entry.Name()})
		}
	}
	return interfaces
}
