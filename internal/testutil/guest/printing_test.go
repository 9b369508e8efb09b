//go:build kernel && linux

package guest

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// watchTime is how long a case watches for what must not happen.
const watchTime = time.Second

// printing sends labels and questions over each link, and replugs it.
func (m *machine) printing(t *testing.T) {
	for _, l := range m.links() {
		t.Run(l.name, func(t *testing.T) {
			d := l.plug(t)
			g := d.serve()
			// The long label is several times what the kernel takes at once.
			short, long := label("short", 256), label("long", 30000)
			c := g.dial()
			c.exchange(askLanguage, language)
			c.exchange(short+askStatus, ready)
			require.NoError(t, c.Close())
			g.print(long)
			d.awaitPrinted(g, short, long)
			require.Zero(t, g.metric(failures))

			d.unplug()
			g.awaitClosed(d.node)
			meanwhile := label("meanwhile", 1)
			g.print(meanwhile)
			await(t, "the gateway has missed the printer", func() bool { return g.metric(failures) > 0 })
			d = l.plug(t)
			d.awaitPrinted(g, meanwhile)
			g.dial().exchange(askLanguage, language)
			require.Zero(t, g.metric(lostJobs))
		})
	}
}

// adaptersKeepTheirNames replugs a hub with two adapters. If the idle printer's dead
// port stayed open, the printer would return under the reader's name, and get its probes.
func (m *machine) adaptersKeepTheirNames(t *testing.T) {
	const secondAdapter = "/dev/ttyUSB1"
	d, reader := m.plugSerialPrinter(t, flowRTSCTS), m.plugChipdrive(t)
	g := d.serve("--reader", "towitoko:"+secondAdapter)
	before, after := label("before", 1), label("after", 1)
	g.print(before)
	d.awaitPrinted(g, before)
	g.awaitMetric(cardPresent, 1)
	time.Sleep(6 * time.Second) // a printer is idle once no reply can be due, which takes 5 s
	require.True(t, g.hasOpen(d.node), "an idle port stays open, or DTR would drop")

	d.unplug()
	reader.unplug()
	g.awaitClosed(d.node)
	g.awaitClosed(secondAdapter)
	g.awaitMetric(readerUp, 0)

	d = m.plugSerialPrinter(t, flowRTSCTS)
	reader = m.plugChipdrive(t)
	g.awaitMetric(readerUp, 1)
	reader.runREADME()
	g.print(after)
	d.awaitPrinted(g, after)
}

// heldLabels follows labels that the kernel has taken, and the printer has not.
func (m *machine) heldLabels(t *testing.T) {
	loads := []struct {
		name string
		jobs []string
	}{
		{"Three", []string{label("1", 300), label("2", 300), label("3", 300)}},
		{"OneThatFitsTheAdapter", []string{label("1", 1)}},
	}
	for _, l := range m.links() {
		for _, load := range loads {
			t.Run(l.name+"/"+load.name, func(t *testing.T) { followHeldLabels(t, l, load.jobs) })
		}
	}
}

func followHeldLabels(t *testing.T, l cable, jobs []string) {
	start := func(t *testing.T) (desk, gateway) {
		d := l.plug(t)
		g := d.serve()
		d.holdUp(g, jobs...)
		for end := time.Now().Add(watchTime); time.Now().Before(end); time.Sleep(watchTime / 5) {
			require.Positive(t, g.metric(queuedBytes), "held labels have left the queue")
		}
		require.Empty(t, d.printed())
		return d, g
	}

	t.Run("Released", func(t *testing.T) {
		d, g := start(t)
		d.do(func() { d.hold(false) })
		d.awaitPrinted(g, jobs...)
		require.Zero(t, g.stop())
	})
	t.Run("Unplugged", func(t *testing.T) {
		d, g := start(t)
		d.unplug()
		await(t, "a job counts as lost", func() bool { return g.metric(lostJobs) > 0 })
		g.awaitClosed(d.node)
		// Those that had not begun are kept. The last label shows that nothing else is to come.
		d = l.plug(t)
		last := label("last", 1)
		g.print(last)
		d.awaitPrinted(g, slices.Concat(jobs[g.metric(lostJobs):], []string{last})...)
	})
	t.Run("Stopped", func(t *testing.T) {
		// The kernel lets the close of a port with unsent bytes wait for 30 s.
		const stopLimit = 15 * time.Second
		d, g := start(t)
		asked := time.Now()
		require.Equal(t, len(jobs), g.stop(), "jobs that the log calls lost")
		require.Less(t, time.Since(asked), stopLimit)
		// ftdi_sio ends the flow control at a close, so the adapter sends what it has.
		require.True(t, strings.HasPrefix(jobs[0], d.printed()), "the printer got %q", d.printed())
	})
}

// pausedGateway stops and resumes the process, as Ctrl-Z or a sleeping computer does.
// That interrupts the call in which it waits for the printer.
func (m *machine) pausedGateway(t *testing.T) {
	for _, l := range m.links() {
		t.Run(l.name, func(t *testing.T) {
			d := l.plug(t)
			g, job := d.serve(), label("paused", 10000)
			d.holdUp(g, job)
			g.Signal(syscall.SIGSTOP)
			require.NoError(t, unix.Waitid(unix.P_PID, g.PID(), nil, unix.WSTOPPED, nil))
			g.Signal(syscall.SIGCONT)
			time.Sleep(watchTime)
			require.Zero(t, g.metric(lostJobs))
			d.do(func() { d.hold(false) })
			d.awaitPrinted(g, job)
		})
	}
}

// spooledLabels restarts the gateway while labels are held. Only the one that had begun is lost.
func (m *machine) spooledLabels(t *testing.T) {
	const dir = "/run/spool"
	require.NoError(t, os.Mkdir(dir, 0o700))
	require.NoError(t, os.Chown(dir, nobody, nobody))
	begun, waiting := label("1", 300), []string{label("2", 300), label("3", 300)}
	d := m.plugUSBPrinter(t, &usbPrinter{})
	g := d.serve("--spool-dir", dir)
	d.holdUp(g, begun)
	g.print(waiting...)
	g.awaitMetric(spooledBytes, len(strings.Join(waiting, "")))
	require.Equal(t, 1, g.stop())
	d.do(func() { d.hold(false) })
	d.awaitPrinted(d.serve("--spool-dir", dir), waiting...)
}
