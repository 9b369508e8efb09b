package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/internal/sim/card"
)

// pipePrinter is a printer in memory, which a test can switch off or stall.
type pipePrinter struct {
	paper
	isOff   atomic.Bool
	stalled chan struct{} // if set, it reads nothing until this is closed
}

func (p *pipePrinter) setup() setup {
	return setup{Config: Config{PrinterRetry: 10 * time.Minute}, dialPrinter: func(context.Context) (net.Conn, error) {
		if p.isOff.Load() {
			return nil, errors.New("refused")
		}
		near, far := net.Pipe()
		go func() {
			if p.stalled != nil {
				<-p.stalled
			}
			p.print(far)
		}()
		return near, nil
	}}
}

func bitmap(size int) string { return fmt.Sprintf("CG 1 %d 0 0 %s", size, make([]byte, size)) }

func TestACardCommandWaitsForNoJob(t *testing.T) {
	var p pipePrinter
	onPipes(t, p.setup(), func(t *testing.T, r *rig, listener *pipes) {
		holder := listener.dial(t, "127.0.0.2").send("^XA^FO1,1")
		time.Sleep(time.Second)
		began := time.Now()
		app := listener.dial(t, alice).send(label + serialLine).expect(serialReply)
		assert.Less(t, time.Since(began), time.Second)
		require.NoError(t, app.Close())
		time.Sleep(time.Second)
		assert.Equal(t, 1, r.metric("scard_connections"), "a queued job holds none")
		assert.Equal(t, len(label), r.metric("scard_printer_queued_bytes"))

		holder.send("^XZ")
		time.Sleep(2 * time.Second)
		assert.Equal(t, "^XA^FO1,1^XZ"+label, p.String())
	})
}

func TestALabelWaitsForAPrinterThatIsOff(t *testing.T) {
	var p pipePrinter
	p.isOff.Store(true)
	onPipes(t, p.setup(), func(t *testing.T, r *rig, listener *pipes) {
		require.NoError(t, listener.dial(t, alice).send(label).Close())
		app := listener.dial(t, alice).send("\x1bh").expect("\x03").send("! U1 getvar \"x\"\r\n").expect(`"?"`)
		time.Sleep(9 * time.Minute)
		p.isOff.Store(false)
		time.Sleep(time.Second)
		app.send("\x1bh").expect("\x04")
		assert.Equal(t, label+"\x1bh", p.String())

		p.isOff.Store(true)
		time.Sleep(time.Minute)
		app.send(label + serialLine).expect(serialReply)
		r.cancel()
		require.NoError(t, r.wait())
		assert.Equal(t, 1, r.metric("scard_printer_lost_jobs_total"))
		assert.Zero(t, r.metric("scard_printer_queued_bytes"))
	})
}

func TestBusyComesWithTheLastFaultBits(t *testing.T) {
	var p pipePrinter
	onPipes(t, p.setup(), func(t *testing.T, _ *rig, listener *pipes) {
		app := listener.dial(t, alice).send("\x1bh").expect("\x04")
		holder := listener.dial(t, "127.0.0.2").send("^XA^FO1,1")
		time.Sleep(2 * time.Second)
		app.send("\x1bh").expect("\x05")
		holder.send("^XZ")
		time.Sleep(2 * time.Second)
		app.send(serialLine).expect(serialReply)
		assert.Equal(t, "\x1bh^XA^FO1,1^XZ", p.String())
	})
}

func TestThePrintersAnswerFollowsEarlierCardReplies(t *testing.T) {
	var p pipePrinter
	s := p.setup()
	s.card = card.Config{Think: time.Second}
	onPipes(t, s, func(t *testing.T, _ *rig, listener *pipes) {
		listener.dial(t, alice).send(serialLine + "\x1bh" + serialLine).expect(serialReply + "\x04" + serialReply)
	})
}

func TestALineThatMayHaveLainUnreadGets20(t *testing.T) {
	var p pipePrinter
	onPipes(t, p.setup(), func(t *testing.T, r *rig, listener *pipes) {
		p.stalled = make(chan struct{})
		app := listener.dial(t, alice).send(bitmap(7<<20) + serialLine).expect(serialReply)
		go func() { _, _ = io.WriteString(app, bitmap(2<<20)+verifyLine+verifyLine+closeLine) }()
		time.Sleep(10 * time.Second)
		assert.InDelta(t, 8<<20, r.metric("scard_printer_queued_bytes"), mostRead)
		close(p.stalled)
		app.expect("\x15\x20\x15\x20")
		time.Sleep(time.Second)
		app.send(serialLine).expect(serialReply)
		assert.Equal(t, []string{"8010000008", "8010000008"}, r.apdus.all())
	})
}

func TestABacklogEndsThoughTheClientNeverPauses(t *testing.T) {
	var p pipePrinter
	onPipes(t, p.setup(), func(t *testing.T, _ *rig, listener *pipes) {
		p.stalled = make(chan struct{})
		time.AfterFunc(10*time.Second, func() { close(p.stalled) })
		app := listener.dial(t, alice).send(bitmap(10<<20) + serialLine).expect("\x15\x20")
		for _, want := range []string{"\x15\x20", serialReply, serialReply} {
			time.Sleep(150 * time.Millisecond)
			app.send(bitmap(1600) + serialLine).expect(want)
		}
	})
}

func TestBlankLinesAfterACardLinePrintOnlyInFrontOfAJob(t *testing.T) {
	var p pipePrinter
	onPipes(t, p.setup(), func(t *testing.T, _ *rig, listener *pipes) {
		app := listener.dial(t, alice).send(label + serialLine + "\r\n\r\n" + serialLine).expect(serialReply + serialReply).send("\r\n")
		time.Sleep(time.Minute)
		app.send(serialLine + "\n" + label + serialLine + "\r\n").expect(serialReply + serialReply)
		require.NoError(t, app.Close())
		time.Sleep(time.Minute)
		assert.Equal(t, label+"\n"+label, p.String())
	})
}

func TestAQuestionForAPrinterThatIsOffCostsNoSession(t *testing.T) {
	var p pipePrinter
	p.isOff.Store(true)
	s := p.setup()
	s.PrinterRetry = 0
	onPipes(t, s, func(t *testing.T, r *rig, listener *pipes) {
		app := listener.dial(t, alice).send(verifyLine).expect(okReply).send("~HS\r\n")
		listener.dial(t, alice).send("\r\n! U1 getvar \"x\"\r\n").expect(`"?"`)
		time.Sleep(10 * time.Second)
		app.send(updateLine).expect(okReply)
		assert.Zero(t, r.metric("scard_printer_lost_jobs_total")+r.metric("scard_printer_failures_total"))
	})
}

func TestAFloodOfQuestionsIsReadNoFasterThanItIsAnswered(t *testing.T) {
	var p pipePrinter
	onPipes(t, p.setup(), func(t *testing.T, _ *rig, listener *pipes) {
		listener.dial(t, "127.0.0.2").send("^XA^FD")
		flooder := listener.dial(t, "127.0.0.3")
		go func() { _, _ = io.Copy(io.Discard, flooder) }()
		require.NoError(t, flooder.SetDeadline(time.Now().Add(10*time.Second)))
		n, _ := io.WriteString(flooder, strings.Repeat("\x1bh", 2<<20))
		assert.Less(t, n, 16<<10)
		listener.dial(t, alice).send(serialLine).expect(serialReply)
	})
}

func TestALabelThatItsClientResetsIsCounted(t *testing.T) {
	var printed paper
	r := startPrinting(t, printed.print)
	app := r.dial().send("^XA^FDhalf")
	r.eventually(func() bool { return printed.String() != "" })
	reset(app.talker.(net.Conn))
	r.eventually(func() bool { return r.metric("scard_printer_lost_jobs_total") == 1 })
	r.eventually(func() bool { return strings.Contains(r.log.String(), "its client reset the connection") })
}

func TestLabelsInOneWriteAreCountedOneByOne(t *testing.T) {
	var p pipePrinter
	p.isOff.Store(true)
	onPipes(t, p.setup(), func(t *testing.T, r *rig, listener *pipes) {
		listener.dial(t, alice).send(strings.Repeat(label, 300))
		time.Sleep(11 * time.Minute)
		assert.Equal(t, 300, r.metric("scard_printer_lost_jobs_total"))
	})
}

func TestAJobOnAnOlderConnectionDoesNotOvertake(t *testing.T) {
	var printed paper
	r := startPrinting(t, printed.print)
	older := r.dial().send(askName).expect(`"CGW"`)
	r.dial().send("^XA^FD1^FS^XZ" + askName).expect(`"CGW"`)
	older.send("^XA^FD2^FS^XZ").closeWrite().expectEnd("")
	assert.Equal(t, "^XA^FD1^FS^XZ^XA^FD2^FS^XZ", printed.String())
}

func TestAFullQueueCountsAsOneLossAtAStop(t *testing.T) {
	var p pipePrinter
	p.isOff.Store(true)
	onPipes(t, p.setup(), func(t *testing.T, r *rig, listener *pipes) {
		const size = 8<<20 + 100
		app := listener.dial(t, alice)
		go func() { _, _ = fmt.Fprintf(app, "^XA^GFB,%d,%d,1,%s^XZ", size, size, make([]byte, size)) }()
		time.Sleep(time.Second)
		r.cancel()
		require.NoError(t, r.wait())
		assert.Equal(t, 1, r.metric("scard_printer_lost_jobs_total"))
	})
}

func TestSilenceEndsATextBlockButNoPayload(t *testing.T) {
	onPipes(t, setup{}, func(t *testing.T, r *rig, listener *pipes) {
		client := listener.dial(t, alice).send("! 0 200 200 210 1\r\nML 9\r\nT 4 0 0 0\r\n")
		time.Sleep(5100 * time.Millisecond)
		client.send(serialLine).expect(serialReply).send(fmt.Sprintf("CG 1 %d 0 0 ", len(verifyLine)))
		time.Sleep(time.Minute)
		client.send(verifyLine + atrLine).expect(atrReply)
		assert.Len(t, r.apdus.all(), 1)
	})
}

func TestLabelsOnAConnectionEachArePrintedInOrder(t *testing.T) {
	var printed paper
	r := start(t, setup{Config: Config{PrinterRetry: time.Minute, Printer: printer.New(link.TCP(serveEach(t, printed.print)))}})
	var want strings.Builder
	for i := range 30 {
		job := fmt.Sprintf("^XA^FD%d^FS^XZ", i)
		want.WriteString(job)
		require.NoError(t, r.dial().send(job).Close())
	}
	r.eventually(func() bool { return len(printed.String()) == want.Len() })
	assert.Equal(t, want.String(), printed.String())
}

func TestAPrinterMayHangUpAfterEachJob(t *testing.T) {
	var printed paper
	var closing sync.WaitGroup
	r := startPrinting(t, func(conn net.Conn) {
		defer closing.Done()
		_, _ = io.CopyN(&printed, conn, int64(len(label)))
		_ = conn.(*net.TCPConn).CloseWrite()
		_, _ = io.Copy(io.Discard, conn) // until the gateway has seen that
	})
	app := r.dial()
	for range 3 {
		closing.Add(1)
		app.send(label)
		closing.Wait()
		app.send(serialLine).expect(serialReply)
	}
	app.closeWrite().expectEnd("")
	assert.Equal(t, strings.Repeat(label, 3), printed.String())
	assert.Zero(t, r.metric("scard_printer_failures_total"))
}

func TestEachAnswerFollowsItsOwnEarlierLines(t *testing.T) {
	var p pipePrinter
	s := p.setup()
	s.card = card.Config{Think: time.Second}
	onPipes(t, s, func(t *testing.T, _ *rig, listener *pipes) {
		app := listener.dial(t, alice)
		for range 2 {
			app.send(serialLine + "\x1bh")
			time.Sleep(100 * time.Millisecond)
		}
		app.expect(strings.Repeat(serialReply+"\x04", 2))
	})
}

func TestNoAnswerTakesThePlaceOfALineThatAStopDropped(t *testing.T) {
	var p pipePrinter
	onPipes(t, p.setup(), func(t *testing.T, r *rig, listener *pipes) {
		app := listener.dial(t, alice).send(serialLine).expect(serialReply)
		r.cancel()
		time.Sleep(10 * time.Millisecond)
		app.send(serialLine + "\x1bh").expectEnd("")
	})
}

func TestAJobEndsWithItsLineEnd(t *testing.T) {
	const other = "^XA^XZ"
	for name, cut := range map[string]int{"cut in its text": 30, "cut before its LF": len(label) - 1} {
		t.Run(name, func(t *testing.T) {
			var p pipePrinter
			onPipes(t, p.setup(), func(t *testing.T, _ *rig, listener *pipes) {
				app := listener.dial(t, alice).send(label[:cut])
				time.Sleep(time.Second)
				listener.dial(t, "127.0.0.2").send(other)
				time.Sleep(2 * time.Second)
				app.send(label[cut:] + label)
				time.Sleep(time.Minute)
				assert.Equal(t, label+other+label, p.String())
			})
		})
	}
}

func TestAClientIsReadUntilItsReset(t *testing.T) {
	var p pipePrinter
	p.isOff.Store(true)
	s := p.setup()
	s.PrinterRetry, s.card = 0, card.Config{Think: time.Second}
	loseAJob := func(t *testing.T, listener *pipes) peer {
		app := listener.dial(t, alice).send(verifyLine).expect(okReply).send(serialLine)
		time.Sleep(100 * time.Millisecond)
		app.send(label)
		time.Sleep(100 * time.Millisecond)
		return app
	}
	t.Run("its CT_CLOSE and its lost jobs count", func(t *testing.T) {
		onPipes(t, s, func(t *testing.T, r *rig, listener *pipes) {
			loseAJob(t, listener).send(label + closeLine).expectEnd(serialReply)
			listener.dial(t, alice).send(updateLine).expect(deniedReply)
			assert.Equal(t, 2, r.metric("scard_printer_lost_jobs_total"))
		})
	})
	t.Run("a connection from well before it is another client", func(t *testing.T) {
		onPipes(t, s, func(t *testing.T, _ *rig, listener *pipes) {
			app := loseAJob(t, listener)
			neighbour := listener.dial(t, alice).send(updateLine)
			app.expectEnd(serialReply)
			neighbour.expect(deniedReply)
		})
	})
}
