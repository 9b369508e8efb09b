package server

import (
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/internal/sim/card"
)

// gate makes a card stop in each command until the test lets it go on.
type gate struct{ entered, open chan struct{} }

func newGate() (gate, card.Config) {
	g := gate{make(chan struct{}, 100), make(chan struct{})}
	return g, card.Config{Mishap: func([]byte) card.Mishap {
		g.entered <- struct{}{}
		<-g.open
		return card.NoMishap
	}}
}

// stopListening cancels the server and waits until it has seen that.
func (r *rig) stopListening(listener *pipes) {
	r.cancel()
	<-listener.closed
}

func TestAStopFinishesTheCommandInProgressAndNoOther(t *testing.T) {
	g, slow := newGate()
	witness := newPipes()
	r := start(t, setup{card: slow, Config: Config{Listeners: []net.Listener{listen(t), witness}}})
	idle := r.dial().send("\x1bh").expect("\x00")
	busy := r.dial().send(serialLine + serialLine)
	<-g.entered
	busy.send(strings.Repeat(serialLine, 500))
	waiting := r.dial().send(serialLine)
	r.eventually(func() bool { return r.engine.State().Waiting == 1 })

	r.stopListening(witness)
	waiting.expectEnd("\x15\x23")
	close(g.open)
	require.NoError(t, r.wait())
	busy.expectEnd(serialReply)
	idle.expectEnd("")
	assert.Len(t, r.apdus.all(), 1)
}

func TestAStopDoesNotWaitForStuckClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := newPipes()
		r := start(t, setup{Config: Config{Listeners: []net.Listener{listener}}})
		listener.dial(t, "127.0.0.1").send(atrLine)
		talker := listener.dial(t, "127.0.0.2")
		go func() {
			for err := error(nil); err == nil; time.Sleep(time.Millisecond) {
				_, err = io.WriteString(talker, "text\n")
			}
		}()
		time.Sleep(100 * time.Millisecond)
		began := time.Now()
		r.cancel()
		require.NoError(t, r.wait())
		assert.LessOrEqual(t, time.Since(began), 2*time.Second)
	})
}

func TestAStopResetsAClientWhoseJobItCuts(t *testing.T) {
	var printed paper
	r := start(t, setup{Config: Config{Printer: printer.New(link.TCP(serveEach(t, printed.print)))}})
	client := r.dial().send("^XA^FDhalf")
	r.eventually(func() bool { return printed.String() == "^XA^FDhalf" })
	r.cancel()
	client.expectReset()
	assert.Equal(t, 1, r.metric("scard_printer_failures_total"))
}

func TestServeEndsIfAListenerIsClosed(t *testing.T) {
	second := listen(t)
	r := start(t, setup{Config: Config{Listeners: []net.Listener{listen(t), second}}})
	r.dial().send(atrLine + closeLine).expect(atrReply)
	r.addr = second.Addr().String()
	r.dial().send(atrLine).expect(atrReply)
	require.NoError(t, second.Close())
	assert.ErrorIs(t, r.wait(), net.ErrClosed)
}

// flaky fails its first Accept, as a process without descriptors does.
type flaky struct {
	*pipes
	failed bool
}

func (f *flaky) Accept() (net.Conn, error) {
	if !f.failed {
		f.failed = true
		return nil, syscall.EMFILE
	}
	return f.pipes.Accept()
}

func TestServeOutlastsAFailedAccept(t *testing.T) {
	listener := &flaky{pipes: newPipes()}
	r := start(t, setup{Config: Config{Listeners: []net.Listener{listener}}})
	listener.dial(t, "127.0.0.1").send(atrLine).expect(atrReply)
	assert.Contains(t, r.log.String(), "cannot accept")
}
