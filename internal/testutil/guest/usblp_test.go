//go:build kernel && linux

package guest

import (
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

// paperOutBit is in the answer to askStatus.
const paperOutBit = 0x02

func (m *machine) oneWayPrinter(t *testing.T) {
	d := m.plugUSBPrinter(t, &usbPrinter{isOneWay: true})
	g, job := d.serve(), label("one way", 10000)
	c := g.dial()
	c.exchange(askStatus, ready)
	c.exchange(askLanguage, `"?"`)
	c.exchange(job, "")
	d.awaitPrinted(g, job)
	require.Zero(t, g.metric(failures))
}

// paperOut asks for the status while the printer takes nothing, when only the kernel can tell.
func (m *machine) paperOut(t *testing.T) {
	job := label("paper", 10000)
	for _, c := range []struct {
		name     string
		isOneWay bool
		jobs     []string
	}{
		{name: "Idle"},
		{name: "InAJob", jobs: []string{job}},
		{name: "OneWayIdle", isOneWay: true},
		{name: "OneWayInAJob", isOneWay: true, jobs: []string{job}},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := m.plugUSBPrinter(t, &usbPrinter{isOneWay: c.isOneWay, isOutOfPaper: true})
			g := d.serve()
			if c.jobs != nil {
				d.holdUp(g, c.jobs...)
			}
			asker := g.dial()
			require.NotZero(t, asker.status()&paperOutBit)
			d.do(func() { d.hold(false) })
			d.awaitPrinted(g, c.jobs...)
			time.Sleep(watchTime) // the gateway reads the sensor a few times a second
			asker.exchange(askStatus, ready)
			require.Zero(t, g.metric(lostJobs))
		})
	}
}

// emptyPackets read as the end of a file, but are no hang-up, and must not spin a loop.
func (m *machine) emptyPackets(t *testing.T) {
	const mostReads = 200 // in watchTime
	p := &usbPrinter{sendsEmpty: true}
	d := m.plugUSBPrinter(t, p)
	g, job := d.serve(), label("empty", 1)
	c := g.dial()
	c.exchange(job+askLanguage, language)
	d.do(func() { p.emptyPackets = 0 })
	time.Sleep(watchTime)
	require.Less(t, ask(d.socket, func() int { return p.emptyPackets }), mostReads)
	c.exchange(askStatus, ready)
	d.awaitPrinted(g, job)
	require.Zero(t, g.metric(failures))
}

// haltedPrinter fails a transfer that the kernel has already called written.
func (m *machine) haltedPrinter(t *testing.T) {
	p := &usbPrinter{isHalted: true}
	d := m.plugUSBPrinter(t, p)
	g, next := d.serve(), label("next", 1)
	g.print(label("refused", 1))
	g.awaitMetric(lostJobs, 1)
	d.do(func() { p.isHalted = false })
	g.print(next)
	d.awaitPrinted(g, next)
}

// slowPrinter is still taking a job's last transfer, which a close of the device
// would cancel, when the client hangs up and when the gateway stops.
func (m *machine) slowPrinter(t *testing.T) {
	const tail = 100
	p := &usbPrinter{isSlow: true}
	d := m.plugUSBPrinter(t, p)
	g := d.serve()
	takeAllButTheTail := func(job string) {
		d.do(func() { p.room = len(job) - tail })
		g.print(job)
		await(t, "only the tail is left", func() bool { return ask(d.socket, func() bool { return p.room == 0 }) })
	}
	first, second := label("first", 20000), label("second", 20000)

	takeAllButTheTail(first)
	time.Sleep(watchTime)
	require.Positive(t, g.metric(queuedBytes))
	d.do(func() { p.room = tail })
	d.awaitPrinted(g, first)

	takeAllButTheTail(second)
	g.Signal(syscall.SIGTERM)
	time.Sleep(watchTime / 2) // well within the 2 s that a stop gives the printer
	d.do(func() { p.room = tail })
	require.Zero(t, g.lostAtExit())
	require.Equal(t, first+second, d.printed())
}

// stableName installs the manual's rule. Its name follows the printer, while another takes its number.
func (m *machine) stableName(t *testing.T) {
	rule := find(t, "docs/printer-links.md", `(SUBSYSTEM=="usbmisc".*SYMLINK\+="[^"]+")`)
	match := regexp.MustCompile(`ATTRS\{serial\}=="([^"]+)".*SYMLINK\+="([^"]+)"`).FindStringSubmatch(rule)
	require.NotNil(t, match, rule)
	serial, name := match[1], "/dev/"+match[2]
	require.NoError(t, os.WriteFile("/etc/udev/rules.d/70-printer.rules", []byte(rule+"\n"), 0o600))
	program.Output(t, exec.Command("udevadm", "control", "--reload"))

	d := m.plugUSBPrinter(t, &usbPrinter{serial: serial})
	g := serve(t, "--printer", name)
	before, after := label("before", 1), label("after", 1)
	g.print(before)
	d.awaitPrinted(g, before)
	d.unplug()

	other := m.plugUSBPrinter(t, &usbPrinter{serial: "OTHER"})
	g.print(after)
	d = m.plugUSBPrinter(t, &usbPrinter{serial: serial})
	d.awaitPrinted(g, after)
	require.Empty(t, other.printed())
	require.True(t, exists("/dev/usb/lp1"))
}

func (m *machine) doctor(t *testing.T) {
	d := m.plugUSBPrinter(t, &usbPrinter{serial: "TILL1"})
	report, _ := service(t).Run(t, "doctor")
	require.Regexp(t, "--printer "+d.node+" .*"+printerModel+".*TILL1", report)

	report, code := service(t).Run(t, "doctor", "--printer", d.node)
	require.Zero(t, code, report)
	require.Contains(t, report, "line_print")
	require.Empty(t, d.printed())

	stranger := service(t)
	stranger.User.Groups = nil
	report, code = stranger.Run(t, "doctor", "--printer", d.node)
	require.NotZero(t, code)
	require.Contains(t, report, "group lp")
}
