package server

import (
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/engine"
	"scardgw/internal/sim/card"
)

const (
	endedReply  = "\x15\x21"
	failedReply = "\x15\x22"
	alice       = "127.0.0.1"
)

// onPipes runs a test on virtual time, with a listener in memory.
func onPipes(t *testing.T, s setup, test func(*testing.T, *rig, *pipes)) {
	synctest.Test(t, func(t *testing.T) {
		listener := newPipes()
		s.Listeners = []net.Listener{listener}
		test(t, start(t, s), listener)
	})
}

// swap puts in another card, which notes its commands as the first one does.
func (r *rig) swap() { r.line.Insert(0, card.New(r.card)) }

func TestLinesThatCameBeforeASwapGet21(t *testing.T) {
	for name, batch := range map[string]struct{ rest, want string }{
		"five lines":                          {strings.Repeat(verifyLine+updateLine, 2), strings.Repeat(endedReply, 4)},
		"with CT_ATR":                         {verifyLine + atrLine + updateLine, endedReply + atrReply + endedReply},
		"with CT_CLOSE":                       {closeLine + verifyLine + closeLine + updateLine, endedReply + endedReply},
		"more than the gateway reads at once": {strings.Repeat(verifyLine+atrLine, 2000), strings.Repeat(endedReply+atrReply, 2000)},
	} {
		t.Run(name, func(t *testing.T) {
			onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
				client := listener.dial(t, alice)
				go func() { _, _ = io.WriteString(client, serialLine+batch.rest) }()
				time.Sleep(time.Second) // the first reply waits to be read
				r.swap()
				for _, reply := range strings.SplitAfter(serialReply+batch.want, atrReply) {
					client.expect(reply)
				}
				assert.Equal(t, []string{"8010000008"}, r.apdus.all())
				time.Sleep(time.Second)
				client.send(verifyLine + updateLine).expect(okReply + okReply)
			})
		})
	}
}

func TestAfterAFailureTheRestOfABatchNeedsAReset(t *testing.T) {
	s := setup{card: card.Config{Think: 2 * time.Second}, engine: engine.Config{CommandTimeout: time.Second}}
	onPipes(t, s, func(t *testing.T, r *rig, listener *pipes) {
		client := listener.dial(t, alice).send(serialLine + verifyLine + closeLine + verifyLine + atrLine + updateLine)
		client.expect(failedReply + endedReply + endedReply + atrReply + failedReply)
		assert.Equal(t, []string{"8010000008", "00D6000001AA"}, r.apdus.all())
	})
}

func TestABatchThatIsStillComingIsPartOfItsFailure(t *testing.T) {
	for _, lines := range []int{1, 3, 50} {
		onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
			client := listener.dial(t, alice).send(atrLine).expect(atrReply)
			r.swap()
			time.Sleep(time.Second)
			began := time.Now()
			go func() {
				for range lines {
					_, _ = io.WriteString(client, verifyLine)
					time.Sleep(450 * time.Millisecond)
				}
			}()
			client.expect(endedReply)
			assert.Less(t, time.Since(began), 4*time.Second)
			client.expect(strings.Repeat(endedReply, lines-1)).send(serialLine).expect(serialReply)
			assert.Equal(t, []string{"8010000008"}, r.apdus.all())
		})
	}
}

func TestNoSilenceEndsABatchInTheMiddleOfALine(t *testing.T) {
	onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
		client := listener.dial(t, alice).send(atrLine).expect(atrReply)
		r.swap()
		time.Sleep(time.Second)
		client.send(verifyLine + verifyLine[:4])
		time.Sleep(2 * time.Second)
		client.send(verifyLine[4:] + updateLine).expect(strings.Repeat(endedReply, 3))
		assert.Empty(t, r.apdus.all())
	})
}

func TestAResetDoesNotCarryASlowBatchOverToAnotherCard(t *testing.T) {
	onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
		client := listener.dial(t, alice).send(serialLine).expect(serialReply)
		r.swap()
		for _, line := range []string{verifyLine, atrLine, verifyLine} {
			time.Sleep(450 * time.Millisecond)
			client.send(line)
		}
		client.expect(endedReply + atrReply + endedReply)
		assert.Len(t, r.apdus.all(), 1)
	})
}

func TestNoResetRevivesALineFromBeforeASwap(t *testing.T) {
	onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
		holder := listener.dial(t, "127.0.0.2").send(atrLine).expect(atrReply)
		client := listener.dial(t, alice).send(strings.Repeat(atrLine+verifyLine, 2))
		r.swap()
		time.Sleep(time.Second)
		holder.send(closeLine)
		client.expect(strings.Repeat(atrReply+endedReply, 2))
		assert.Empty(t, r.apdus.all())
	})
}

func TestALineThatCameBeforeAnyNAK21IsRefused(t *testing.T) {
	onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
		client := listener.dial(t, alice).send(atrLine).expect(atrReply)
		r.swap()
		time.Sleep(time.Second)
		client.send(verifyLine + verifyLine)
		time.Sleep(time.Second) // the first NAK waits to be read
		client.send(updateLine).expect(strings.Repeat(endedReply, 3))
		assert.Empty(t, r.apdus.all())
	})
}

func TestALongBatchOutlastsTheWaitingTime(t *testing.T) {
	onPipes(t, setup{card: card.Config{Think: 10 * time.Millisecond}}, func(t *testing.T, _ *rig, listener *pipes) {
		const lines = 2500
		client := listener.dial(t, alice)
		go func() { _, _ = io.WriteString(client, strings.Repeat(serialLine, lines)) }()
		for range lines {
			client.expect(serialReply)
		}
	})
}

func TestACloseCountsAfterATimeOutAndAReconnect(t *testing.T) {
	onPipes(t, setup{card: card.Config{Think: 1200 * time.Millisecond}}, func(t *testing.T, _ *rig, listener *pipes) {
		app := listener.dial(t, alice).send(verifyLine).expect(okReply).send(serialLine)
		time.Sleep(500 * time.Millisecond)
		require.NoError(t, app.Close())
		require.NoError(t, listener.dial(t, alice).send(closeLine).Close())
		listener.dial(t, alice).send(updateLine).expect(deniedReply)
	})
}

func TestNoCommandRunsAfterAFailedWrite(t *testing.T) {
	onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
		// On a pipe, only the write shows that the client has gone.
		client := listener.dial(t, alice).send(verifyLine + updateLine + closeLine)
		time.Sleep(time.Second)
		require.NoError(t, client.Close())
		time.Sleep(time.Second)
		assert.Len(t, r.apdus.all(), 1)
		listener.dial(t, alice).send(updateLine).expect(deniedReply)
	})
}

func TestAFileMayEndInACloseWithoutALineEnd(t *testing.T) {
	r := start(t, setup{})
	r.dial().send(verifyLine + strings.TrimSpace(closeLine)).closeWrite().expectEnd(okReply)
	r.dial().send(updateLine).expect(deniedReply)
}
