package pcscd

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/reader/pcsc/service"
	"scardgw/internal/reader/pcsc/socket"
	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/ccid"
)

const twinDriver = "/usr/lib/pcsc/drivers/serial/libccidtwin.so"

// Twin is a simulated CCID reader for libccid's serial driver.
type Twin struct {
	*ccid.Reader
	name string
}

// NewTwin returns an empty reader. pcscd adds two numbers to its name.
func NewTwin(name string) Twin { return Twin{ccid.New(ccid.TPDU), name} }

// StartTwins runs pcscd and libccid with these readers, numbered in this order. A
// serial reader cannot be unplugged, so stop pcscd and start it with the others.
func StartTwins(t *testing.T, twins ...Twin) (stop func()) {
	require.FileExists(t, twinDriver, "install libccid")
	var conf string
	var names []string
	var unplugs []func()
	for _, twin := range twins {
		device, unplug := twin.plug(t)
		conf += fmt.Sprintf("FRIENDLYNAME %q\nDEVICENAME %s\nLIBPATH %s\n\n", twin.name, device, twinDriver)
		names = append(names, twin.name)
		unplugs = append(unplugs, unplug)
	}
	stopDaemon := run(t, conf, names)
	return func() {
		stopDaemon()
		for _, unplug := range unplugs {
			unplug()
		}
	}
}

func (tw Twin) plug(t *testing.T) (device string, unplug func()) {
	master, slave, err := sim.OpenPTY()
	require.NoError(t, err)
	var serving sync.WaitGroup
	serving.Go(func() { _ = tw.ServeSerial(master) }) // a broken frame shows as a silent reader
	unplug = sync.OnceFunc(func() {
		_ = master.Close()
		_ = slave.Close()
		serving.Wait()
		tw.CutPower()
	})
	t.Cleanup(unplug)
	return slave.Name(), unplug
}

// Swap puts a card in, in place of any other, and waits until pcscd has seen each
// step. It polls a serial reader, where a USB reader would tell it. Nil empties the slot.
func (tw Twin) Swap(t *testing.T, c *card.Processor) {
	tw.Insert(nil)
	Await(t, false, func() bool { return tw.State(t).HasCard })
	if c != nil {
		tw.Insert(c)
		Await(t, true, func() bool { return tw.State(t).HasCard })
	}
}

// State returns what pcscd knows of the reader.
func (tw Twin) State(t *testing.T) service.State {
	// A Daemon keeps its last connection open, and pcscd admits only 200.
	client, err := new(net.Dialer).DialContext(t.Context(), "unix", socketPath)
	require.NoError(t, err)
	defer client.Close()
	daemon := socket.Daemon{Dial: func(context.Context) (net.Conn, error) { return client, nil }}
	conn, err := daemon.Open(t.Context())
	require.NoError(t, err)
	names, err := conn.Readers(t.Context())
	require.NoError(t, err)
	i := slices.IndexFunc(names, func(name string) bool { return strings.HasPrefix(name, tw.name) })
	require.GreaterOrEqual(t, i, 0, names)
	state, err := conn.State(t.Context(), names[i])
	require.NoError(t, err)
	return state
}
