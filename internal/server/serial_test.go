package server

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/fault"
	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
	"scardgw/metrics"
)

// damage marks a write to a cable as one that arrives with a line error.
const damage = "⚡"

// pipePort is a serial port in memory.
type pipePort struct {
	net.Conn
	stale                     string
	readTimeout, writeTimeout time.Duration
}

func (p *pipePort) SetReadTimeout(d time.Duration) error { p.readTimeout = d; return nil }
func (p *pipePort) SetWriteTimeout(d time.Duration)      { p.writeTimeout = d }

func (p *pipePort) Read(b []byte) (int, error) {
	if n := copy(b, p.stale); n > 0 {
		p.stale = p.stale[n:]
		return n, nil
	}
	_ = p.SetReadDeadline(time.Now().Add(p.readTimeout))
	n, err := p.Conn.Read(b)
	if rest, ok := strings.CutPrefix(string(b[:n]), damage); ok {
		return copy(b, rest), fault.ErrParity
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return n, err
}

func (p *pipePort) Write(b []byte) (int, error) {
	_ = p.SetWriteDeadline(time.Now().Add(p.writeTimeout))
	return p.Conn.Write(b)
}

// jack is where a test plugs in cables.
type jack chan *pipePort

func startSerial(t *testing.T, cfg Config) (*rig, jack) {
	s := make(jack, 1)
	cfg.Serial.Device = "front"
	cfg.Serial.Open = func() (SerialDevice, error) {
		select {
		case port := <-s:
			return port, nil
		default:
			return nil, fs.ErrNotExist
		}
	}
	return start(t, setup{Config: cfg}), s
}

func (s jack) plug(t *testing.T, stale string) peer {
	near, far := net.Pipe()
	s <- &pipePort{Conn: far, stale: stale}
	return newPeer(t, near)
}

func TestTheSerialFrontEndIsReopenedWithoutItsPast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, jack := startSerial(t, Config{})
		time.Sleep(time.Minute)
		for range 2 {
			cable := jack.plug(t, strings.Repeat(serialLine, 500))
			time.Sleep(time.Second)
			cable.send(updateLine + verifyLine).expect(deniedReply + okReply)
			require.NoError(t, cable.send(strings.TrimSpace(serialLine)).Close())
		}
		jack.plug(t, "").send("\r\n\x1bh").expect("\x00")
		assert.NotContains(t, r.apdus.all(), "8010000008")
		assert.Equal(t, 1, strings.Count(r.log.String(), "file does not exist"))
	})
}

func TestSilencesOnTheSerialLine(t *testing.T) {
	const typed = "! U1 S-CARD CT_DATA 10 80100"
	for name, tt := range map[string]struct {
		before  string
		silence time.Duration
		after   string
		want    string
	}{
		"a pause in a payload":  {"CG 7 5 0 0 ", 4 * time.Second, serialLine + atrLine, atrReply},
		"a payload stops short": {"CG 99999 99999 0 0 xx", 6 * time.Second, serialLine, serialReply},
		"a typist":              {typed, 50 * time.Second, "00008\r", serialReply},
		"a line left for long":  {typed + "00008", 61 * time.Second, "\r" + atrLine, "\x15\x12" + atrReply},
		"the next app":          {typed, 6 * time.Second, atrLine, atrReply},
		"an idle line":          {"", 2 * time.Minute, serialLine, serialReply},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				_, jack := startSerial(t, Config{})
				cable := jack.plug(t, "").send("\r\n" + tt.before)
				time.Sleep(tt.silence)
				cable.send(tt.after + "\x1bh").expect(tt.want + "\x00")
			})
		})
	}
}

func TestADamagedLineDoesNotRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, jack := startSerial(t, Config{})
		// The error is reported one read before the line that it is in.
		cable := jack.plug(t, "").send(damage + updateLine).send(verifyLine).expect("\x15\x12\x15\x12")
		cable.send(serialLine).expect(serialReply)
		assert.Equal(t, []string{"8010000008"}, r.apdus.all())
		assert.Contains(t, r.log.String(), "--serial-framing")
	})
}

func TestADamagedLineDoesNotReachThePrinter(t *testing.T) {
	t.Parallel()
	var printed paper
	r, jack := startSerial(t, Config{Printer: printer.New(link.TCP(serveEach(t, printed.print)))})
	cable := jack.plug(t, "").send(damage + "! U1 S-\x00ARD CT_DATA 18 00200000")
	r.eventually(func() bool { return strings.Contains(r.log.String(), "damaged input") })
	cable.send("0431323334\r\n\x1bh").expect("\x02").send(label + "\x1bh").expect("\x04")
	assert.Equal(t, label+"\x1bh", printed.String())
}

func TestASerialClientThatDoesNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, jack := startSerial(t, Config{})
		jack.plug(t, "").send(verifyLine + updateLine)
		time.Sleep(10 * time.Second)
		assert.Equal(t, 1, r.refusals(metrics.RefusedSlowClient))
		assert.Len(t, r.apdus.all(), 1)

		jack.plug(t, "").send(updateLine).expect(deniedReply).send(atrLine)
		time.Sleep(time.Second)
		began := time.Now()
		r.cancel()
		require.NoError(t, r.wait())
		assert.Equal(t, 2*time.Second, time.Since(began))
	})
}

func TestASerialClientLearnsOfALostJobFromItsStatus(t *testing.T) {
	t.Parallel()
	var printed paper
	var first sync.Once
	r, jack := startSerial(t, Config{Printer: printer.New(link.TCP(serveEach(t, func(conn net.Conn) {
		serve := printed.print
		first.Do(func() { serve = func(conn net.Conn) { _, _ = conn.Read(make([]byte, 100)) } })
		serve(conn)
	})))})
	cable := jack.plug(t, "").send("^XA^FDlost")
	r.eventually(func() bool { return strings.Contains(r.log.String(), "print job failed") })
	cable.send("rest").send("^FS^XZ" + serialLine).expect(serialReply)
	cable.send("\x1bh").expect("\x02").send(label + "\x1bh").expect("\x04")
	assert.Equal(t, label+"\x1bh", printed.String())

	_, jack = startSerial(t, Config{Printer: printer.New(link.TCP(deadAddress(t)))})
	jack.plug(t, "").send("\x1bh").expect("\x02").send(label + "\x1bh\x1bh").expect("\x02\x02").send(atrLine).expect(atrReply)
}
