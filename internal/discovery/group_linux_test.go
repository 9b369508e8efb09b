package discovery

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"
)

// inOwnNetwork reports whether this process has a network namespace of its own. If
// not, it runs the test in a child that has one, so no datagram leaves the test.
func inOwnNetwork(t *testing.T) bool {
	const mark = "DISCOVERY_TEST_NAMESPACE"
	if os.Getenv(mark) != "" {
		return true
	}
	if _, err := exec.LookPath("ip"); err != nil {
		t.Skip("ip, of iproute2, is not installed")
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), mark+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := child.CombinedOutput()
	if child.ProcessState == nil || strings.Contains(string(out), "--- SKIP") {
		t.Skipf("no network namespace with links can be made: %v %s", err, out)
	}
	require.NoError(t, err, "%s", out)
	return false
}

// addLink makes the interface "late", with the address 192.0.2.1.
func addLink(t *testing.T) {
	if out, err := exec.CommandContext(t.Context(), "ip", "link", "add", "late", "type", "veth", "peer", "name", "peer").CombinedOutput(); err != nil {
		t.Skipf("%v: %s", err, out)
	}
	ip(t, "link set lo up", "link set peer up", "link set late up", "address add 192.0.2.1/24 dev late")
}

func ip(t *testing.T, commands ...string) {
	for _, command := range commands {
		out, err := exec.CommandContext(t.Context(), "ip", strings.Fields(command)...).CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
}

// searchUntilHeard asks the group through "late" until a datagram comes to receiver,
// or without one, back to the asker.
func searchUntilHeard(t *testing.T, port int, receiver *net.UDPConn) []byte {
	app, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(192, 0, 2, 1)})
	require.NoError(t, err)
	defer app.Close()
	late, err := net.InterfaceByName("late")
	require.NoError(t, err)
	require.NoError(t, ipv4.NewPacketConn(app).SetMulticastInterface(late))
	if receiver == nil {
		receiver = app
	}
	datagram := make([]byte, 1000)
	for range 150 {
		_, err := app.WriteToUDP(request, &net.UDPAddr{IP: net.IPv4(224, 0, 1, 55), Port: port})
		require.NoError(t, err)
		require.NoError(t, receiver.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
		if n, err := receiver.Read(datagram); err == nil {
			return datagram[:n]
		}
	}
	require.FailNow(t, "the search was never heard")
	return nil
}

func listenOnWildcard(t *testing.T) (conn *net.UDPConn, port int) {
	conn, err := net.ListenUDP("udp4", nil)
	require.NoError(t, err)
	return conn, conn.LocalAddr().(*net.UDPAddr).Port
}

func TestMulticastOnAnInterfaceThatComesLater(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	conn, port := listenOnWildcard(t)
	served := make(chan error)
	go func() {
		served <- Serve(t.Context(), conn, []Reader{reader("a", "192.0.2.0/24", "[::]:6101")}, slog.New(slog.DiscardHandler))
	}()
	t.Cleanup(func() { assert.NoError(t, <-served) })
	for range 2 { // the second is surely made after the start
		addLink(t)
		assert.Equal(t, "a 192.0.2.1:6101", announced(searchUntilHeard(t, port, nil)))
		ip(t, "link delete late")
	}
}

func TestInterfacesMayComeAndGoOften(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	conn, port := listenOnWildcard(t)
	defer conn.Close()
	m := membership{ipv4.NewPacketConn(conn), slog.New(slog.DiscardHandler), map[int]error{}}
	for range 22 {
		addLink(t)
		m.update(listInterfaces())
		assert.Equal(t, request, searchUntilHeard(t, port, conn))
		ip(t, "link delete late")
	}
}

func TestInterfacesWithoutNetlink(t *testing.T) {
	folder := t.TempDir()
	for i, name := range []string{"eth0", "veth1", "wlan0"} {
		require.NoError(t, os.Mkdir(filepath.Join(folder, name), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(folder, name, "ifindex"), fmt.Appendln(nil, 2+i), 0o600))
	}
	require.NoError(t, os.Symlink("../docker0", filepath.Join(folder, "veth1", "master")))
	require.NoError(t, os.WriteFile(filepath.Join(folder, "bonding_masters"), nil, 0o600))
	assert.Equal(t, []net.Interface{{Index: 2, Name: "eth0"}, {Index: 4, Name: "wlan0"}}, interfacesIn(folder))
}
