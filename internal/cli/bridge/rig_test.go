package bridge

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/cli/remote"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

const testATR = "3B021450"

// rig is a bridge between a mock gateway and a mock vpcd, on virtual time.
type rig struct {
	t       *testing.T
	stop    func()
	inserts chan net.Conn
	slot    slot

	mu          sync.Mutex
	isGatewayUp bool
	isVPCDUp    bool
	atr         string   // what CT_ATR gets
	answers     []string // what each CT_DATA gets: hex, "NAK" and a code, "drop" or "silence"
	lines       []string // what reached the gateway: an APDU in hex, or the operation
	connections int      // to the gateway, now
	log         strings.Builder
}

func newRig(t *testing.T, probeInterval time.Duration) *rig {
	r := &rig{t: t, inserts: make(chan net.Conn, 1), isGatewayUp: true, isVPCDUp: true, atr: testATR}
	b := &Bridge{card: card{dial: r.dialGateway, probeInterval: probeInterval}, dialVPCD: r.dialVPCD, log: slog.New(slog.NewTextHandler(r, nil))}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { b.Run(ctx) })
	r.stop = func() { cancel(); running.Wait() }
	t.Cleanup(r.stop)
	return r
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

// with reads or changes the rig once everything has come to rest.
func (r *rig) with(use func()) {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	use()
}

// received returns what has reached the gateway since the last call.
func (r *rig) received() (lines string) {
	r.with(func() { lines, r.lines = strings.Join(r.lines, " "), nil })
	return lines
}

func (r *rig) dialGateway(context.Context) (*remote.Session, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.isGatewayUp {
		return nil, remote.ErrConnect
	}
	near, far := net.Pipe()
	r.connections++
	go r.serveGateway(far)
	return remote.NewSession(scard.NewClient(near), "pipe", time.Minute), nil
}

func (r *rig) serveGateway(conn net.Conn) {
	for in := bufio.NewScanner(conn); in.Scan(); {
		cmd, _ := scard.Parse(in.Bytes())
		answer := r.answerTo(cmd)
		switch code, isNAK := strings.CutPrefix(answer, "NAK"); {
		case answer == "drop":
			_ = conn.Close()
		case isNAK:
			_, _ = conn.Write(hextest.Bytes("15" + code))
		case answer != "silence":
			_, _ = conn.Write(scard.AppendReply(nil, cmd, hextest.Bytes(answer), nil))
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.connections--
}

func (r *rig) answerTo(cmd scard.Command) (answer string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch cmd.Op {
	case scard.OpData:
		r.lines = append(r.lines, fmt.Sprintf("%X", cmd.APDU))
		if len(r.answers) == 0 {
			return "9000"
		}
		answer, r.answers = r.answers[0], r.answers[1:]
	case scard.OpATR:
		r.lines, answer = append(r.lines, "ATR"), r.atr
	default:
		r.lines, answer = append(r.lines, "CLOSE"), "silence"
	}
	return answer
}

func (r *rig) dialVPCD(context.Context) (net.Conn, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.isVPCDUp {
		return nil, errors.New("connection refused")
	}
	near, far := net.Pipe()
	r.inserts <- far
	return near, nil
}

// awaitCard takes the next card as pcscd does, and returns its ATR and how long it took.
func (r *rig) awaitCard() (atr string, waited time.Duration) {
	start := time.Now()
	r.slot = slot{r.t, <-r.inserts}
	return r.slot.ask("04"), time.Since(start)
}

// powerOn awaits a card and powers it.
func (r *rig) powerOn() {
	r.awaitCard()
	r.slot.tell("01")
	r.slot.ask("04")
	r.received()
}

// slot is vpcd's end of a card's connection.
type slot struct {
	tb   testing.TB
	conn net.Conn
}

// tell writes the length and the payload apart, as vpcd does.
func (s slot) tell(payload string) {
	data := hextest.Bytes(payload)
	if binary.Write(s.conn, binary.BigEndian, uint16(len(data))) == nil {
		_, _ = s.conn.Write(data) // the next read shows a hang-up
	}
}

const removed = "removed"

// ask returns the reply in hex, or removed.
func (s slot) ask(payload string) string {
	s.tell(payload)
	var size uint16
	if binary.Read(s.conn, binary.BigEndian, &size) != nil {
		return removed
	}
	require.NotZero(s.tb, size, "an empty frame blocks pcscd")
	reply := make([]byte, size)
	_, err := io.ReadFull(s.conn, reply)
	require.NoError(s.tb, err)
	return fmt.Sprintf("%X", reply)
}

// poll asks for the ATR for a while, as pcscd does, and returns the last reply.
func (s slot) poll(span time.Duration) (reply string) {
	for start := time.Now(); reply != removed && time.Since(start) < span; {
		time.Sleep(400 * time.Millisecond)
		reply = s.ask("04")
	}
	return reply
}
