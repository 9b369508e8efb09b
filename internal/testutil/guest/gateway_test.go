//go:build kernel && linux

package guest

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

// The series that the cases watch.
const (
	readerUp     = "scard_reader_up"
	cardPresent  = "scard_card_present"
	queuedBytes  = "scard_printer_queued_bytes"
	spooledBytes = "scard_printer_spooled_bytes"
	lostJobs     = "scard_printer_lost_jobs_total"
	failures     = "scard_printer_failures_total"
)

const nobody = 65534

// service is the program with the rights of the packaged service: no root, and
// only the groups of its unit.
func service(t *testing.T) program.Program {
	rights := &syscall.Credential{Uid: nobody, Gid: nobody}
	for name := range strings.FieldsSeq(find(t, "deploy/scardgw.service", `(?m)^SupplementaryGroups=(.*)`)) {
		group, err := user.LookupGroup(name)
		require.NoError(t, err)
		id, err := strconv.ParseUint(group.Gid, 10, 32)
		require.NoError(t, err)
		rights.Groups = append(rights.Groups, uint32(id))
	}
	return program.Program{Path: "/run/scardgw", User: rights, Env: []string{"PCSCLITE_CSOCK_NAME=" + pcscdSocket}}
}

type gateway struct {
	program.Gateway
	t *testing.T
}

// serve starts the service on the README's address.
func serve(t *testing.T, args ...string) gateway {
	return gateway{service(t).ServeWith(t, args...), t}
}

func (g gateway) metric(name string) int {
	g.t.Helper()
	_, page := g.Get("/metrics")
	match := regexp.MustCompile(`(?m)^` + name + `\{.*\} (.*)$`).FindStringSubmatch(page)
	require.NotNil(g.t, match, "no series %s", name)
	value, err := strconv.ParseFloat(match[1], 64)
	require.NoError(g.t, err)
	return int(value)
}

func (g gateway) awaitMetric(name string, want int) {
	g.t.Helper()
	last := -1
	defer func() {
		if last != want {
			g.t.Logf("%s is %d", name, last)
		}
	}()
	await(g.t, fmt.Sprint(name, " is ", want), func() bool {
		last = g.metric(name)
		return last == want
	})
}

// stop ends the gateway as systemd does, and returns how many jobs its log calls lost.
func (g gateway) stop() (lost int) {
	g.t.Helper()
	g.Signal(syscall.SIGTERM)
	return g.lostAtExit()
}

func (g gateway) lostAtExit() (lost int) {
	g.t.Helper()
	require.Zero(g.t, g.Wait())
	for _, match := range regexp.MustCompile(`level=ERROR .* jobs=(\d+)`).FindAllStringSubmatch(g.Log(), -1) {
		n, err := strconv.Atoi(match[1])
		require.NoError(g.t, err)
		lost += n
	}
	return lost
}

func (g gateway) awaitClosed(device string) {
	g.t.Helper()
	await(g.t, "the gateway has closed "+device, func() bool { return !g.hasOpen(device) })
}

// hasOpen reports whether the gateway holds a descriptor of a device, even of one that has gone.
func (g gateway) hasOpen(device string) bool {
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", g.PID()))
	require.NoError(g.t, err)
	return slices.ContainsFunc(links, func(link string) bool {
		target, _ := os.Readlink(link) // it may have been closed since
		return strings.TrimSuffix(target, " (deleted)") == device
	})
}

type client struct {
	*net.TCPConn
	t *testing.T
}

func (g gateway) dial() client {
	conn, err := net.DialTimeout("tcp", g.Addr, program.Patience)
	require.NoError(g.t, err)
	g.t.Cleanup(func() { _ = conn.Close() })
	return client{conn.(*net.TCPConn), g.t}
}

// print sends each job on a connection of its own, and hangs up, as the SDK and CUPS do.
func (g gateway) print(jobs ...string) {
	for _, job := range jobs {
		c := g.dial()
		c.exchange(job, "")
		require.NoError(g.t, c.Close())
	}
}

// exchange sends text, and checks the reply.
func (c client) exchange(text, want string) {
	c.t.Helper()
	require.NoError(c.t, c.SetDeadline(time.Now().Add(program.Patience)))
	_, err := io.WriteString(c, text)
	require.NoError(c.t, err)
	reply := make([]byte, len(want))
	n, err := io.ReadFull(c, reply)
	require.Equal(c.t, want, string(reply[:n]), "the reply to %.40q (%v)", text, err)
}

// status asks for the printer's status byte.
func (c client) status() byte {
	c.t.Helper()
	c.exchange(askStatus, "")
	var status [1]byte
	_, err := io.ReadFull(c, status[:])
	require.NoError(c.t, err)
	return status[0]
}
