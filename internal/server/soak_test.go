//go:build soak && linux

package server

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/card"
	"scardgw/scard"
)

const (
	soakClients  = 200
	soakCommands = 1000 // for each client, not counting those that get NAK 21
	disturbEvery = 1500 // commands that ran
	maxBatch     = 4
	soakMemory   = 60 << 20
)

// ledger knows how often each command ran, and on which card. A command is
// 80 EE with its client's number and its own, which the card sends back.
type ledger struct {
	runs  [soakClients][4 * soakCommands]atomic.Int32
	cards atomic.Uint32
	ran   atomic.Int64

	mu      sync.Mutex
	replies map[string]int
}

func (l *ledger) count(what string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.replies[what]++
}

// newCard returns a card that adds its own number to each reply.
func (l *ledger) newCard() card.Config {
	number := l.cards.Add(1)
	return card.Config{ATR: card.ZebraATR(), App: func(apdu []byte) []byte {
		id := apdu[5:9:9]
		l.runs[binary.BigEndian.Uint16(id)][binary.BigEndian.Uint16(id[2:])].Add(1)
		l.ran.Add(1)
		return append(binary.BigEndian.AppendUint32(id, number), 0x90, 0x00)
	}}
}

type soakClient struct {
	*rand.Rand
	ledger         *ledger
	number         int
	sent, answered int
	card           uint32 // that this session has been talking to
}

func (c *soakClient) line() []byte {
	c.sent++
	apdu := []byte{0x80, 0xEE, 0, 0, 4, byte(c.number >> 8), byte(c.number), byte(c.sent >> 8), byte(c.sent), 8}
	return scard.Command{Op: scard.OpData, APDU: apdu}.Line()
}

// check reads the reply to a command, and holds it against the ledger.
func (c *soakClient) check(conn net.Conn, command int) error {
	reply := make([]byte, 12)
	if _, err := io.ReadFull(conn, reply[:2]); err != nil {
		return fmt.Errorf("reply lost: %w", err)
	}
	if reply[0] != 0x15 || scard.Code(reply[1]) != scard.CodeSessionEnded {
		c.answered++
	}
	runs := c.ledger.runs[c.number][command].Load()
	if code := scard.Code(reply[1]); reply[0] == 0x15 {
		c.ledger.count("NAK " + code.String())
		if runs != 0 && code != scard.CodeExchangeFailed {
			return fmt.Errorf("NAK %s for a command that ran", code)
		}
		if code == scard.CodeSessionEnded || code == scard.CodeExchangeFailed {
			c.card = 0
		}
		if code == scard.CodeUnreachable || code == scard.CodeNoCard {
			time.Sleep(20 * time.Millisecond) // or most commands would meet no card
		}
		return nil
	}
	if _, err := io.ReadFull(conn, reply[2:]); err != nil {
		return fmt.Errorf("reply cut: %w", err)
	}
	c.ledger.count("ACK")
	want := []byte{6, 8, byte(c.number >> 8), byte(c.number), byte(command >> 8), byte(command)}
	number := binary.BigEndian.Uint32(reply[6:])
	switch {
	case string(reply[:6]) != string(want) || runs != 1:
		return fmt.Errorf("command %d ran %d times and got the reply %X", command, runs, reply)
	case c.card != 0 && c.card != number:
		return fmt.Errorf("a session went on from card %d to card %d", c.card, number)
	}
	c.card = number
	return nil
}

// visit is one connection, with one session.
func (c *soakClient) visit(addr string) error {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, byte(2+c.number))}}
	conn, err := dialer.Dial("tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	c.card = 0
	for range 1 + c.IntN(60) {
		_ = conn.SetDeadline(time.Now().Add(2 * time.Minute))
		first := c.sent + 1
		var lines []byte
		for range min(1+c.IntN(maxBatch), soakCommands-c.answered) {
			lines = append(lines, c.line()...)
		}
		if _, err := conn.Write(lines); err != nil {
			return err
		}
		for command := first; command <= c.sent; command++ {
			if err := c.check(conn, command); err != nil {
				return err
			}
		}
	}
	if c.IntN(3) == 0 {
		c.ledger.count("abrupt hang-up")
		_, err = conn.Write(append(c.line(), "! U1 S-CARD CT_DA"...))
		reset(conn)
		return err
	}
	_, err = io.WriteString(conn, closeLine)
	err = errors.Join(err, conn.(*net.TCPConn).CloseWrite())
	if extra, readErr := io.ReadAll(conn); len(extra) > 0 || readErr != nil {
		return errors.Join(fmt.Errorf("after the last reply came %X", extra), readErr)
	}
	return err
}

func residentBytes(t *testing.T) int {
	statm, err := os.ReadFile("/proc/self/statm")
	require.NoError(t, err)
	var size, resident int
	_, err = fmt.Sscan(string(statm), &size, &resident)
	require.NoError(t, err)
	return resident * os.Getpagesize()
}

func descriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	return len(entries)
}

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// TestSoak measures the whole process, so run it alone and without -race.
func TestSoak(t *testing.T) {
	l := &ledger{replies: map[string]int{}}
	r := start(t, setup{quiet: true, card: l.newCard(), Config: Config{Limit: NewLimit(2 * soakClients)}})
	open := descriptors(t)

	var clients sync.WaitGroup
	for number := range soakClients {
		clients.Go(func() {
			c := soakClient{Rand: rand.New(rand.NewPCG(uint64(number), 4)), ledger: l, number: number}
			for c.answered < soakCommands && assert.NoError(t, c.visit(r.addr), "client %d", number) {
				time.Sleep(time.Duration(c.IntN(20)) * time.Millisecond)
			}
		})
	}
	done := make(chan struct{})
	go func() { clients.Wait(); close(done) }()

	var heaps []int
	var peak int
	round := 0
	for running := true; running; {
		select {
		case <-done:
			running = false
		case <-time.After(10 * time.Millisecond):
			if l.ran.Load() < int64(round+1)*disturbEvery {
				continue
			}
			round++
			peak, heaps = max(peak, residentBytes(t)), append(heaps, liveHeap())
			l.count(disturb(r, l, round))
		}
	}
	r.eventually(func() bool { return r.metric("scard_connections") == 0 && descriptors(t) <= open })
	for number := range l.runs {
		for command := range l.runs[number] {
			require.LessOrEqual(t, l.runs[number][command].Load(), int32(1), "client %d, command %d", number, command)
		}
	}
	early, late := heaps[len(heaps)/4], heaps[len(heaps)*3/4]
	t.Logf("%v; peak resident %d MiB; live heap %d KiB early, %d KiB late", l.replies, peak>>20, early>>10, late>>10)
	assert.Greater(t, l.replies["ACK"], soakClients*soakCommands*3/4)
	assert.Positive(t, l.replies["NAK 0x21"]+l.replies["NAK 0x22"], "no session met a fault")
	// Each disturbance refuses the batch that each client has waiting.
	assert.LessOrEqual(t, l.replies["NAK 0x21"], round*soakClients*maxBatch)
	assert.Less(t, peak, soakMemory)
	assert.Less(t, late, early+1<<20)
}

func disturb(r *rig, l *ledger, round int) (what string) {
	if round%10 == 0 {
		r.line.Unplug()
		time.Sleep(10 * time.Millisecond)
		r.line.Plug()
		return "unplugging"
	}
	r.line.Insert(0, nil)
	r.line.Insert(0, card.New(l.newCard()))
	return "card swap"
}

func TestSoakAHugeLineCostsNoMoreThanALongOne(t *testing.T) {
	r := start(t, setup{quiet: true})
	r.dial().send(serialLine + closeLine).closeWrite().expectEnd(serialReply)
	mebibyte := []byte(strings.Repeat("0", 1<<20))
	allocated := func(mebibytes int) int {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		client := r.dial().send("! U1 S-CARD CT_DATA 9 ")
		for range mebibytes {
			_, err := client.Write(mebibyte)
			require.NoError(t, err)
		}
		client.send("\r\n" + serialLine + closeLine).closeWrite().expectEnd("\x15\x16" + serialReply)
		runtime.ReadMemStats(&after)
		return int(after.TotalAlloc - before.TotalAlloc)
	}
	long, huge := allocated(1), allocated(200)
	t.Logf("allocated %d KiB for a line of 1 MiB, and %d KiB for one of 200 MiB", long>>10, huge>>10)
	// How far the buffers grow depends on how the reads fall.
	assert.Less(t, huge, long+scard.MaxLine+mostRead)
}
