package server

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
)

const askName = "! U1 getvar \"appl.name\"\r\n"

func startPrinting(t *testing.T, serve func(net.Conn)) *rig {
	return start(t, setup{Config: Config{ApplName: "CGW", Printer: printer.New(link.TCP(serveEach(t, serve)))}})
}

// playSDK sends what Zebra's SDK does to connect, read a card and print.
func playSDK(app peer, status string) {
	app.send(askName).expect(`"CGW"`).send(askName).expect(`"CGW"`)
	app.send("\x1b\x68").expect(status)
	app.send(atrLine).expect(atrReply)
	app.send("! U1 S-CARD CT_DATA 26 00A4040008A000000003000000\r\n").expect("\x06\x00\x6A\x82")
	app.send(closeLine).send(label).send("\x1eXA\x1eFO1\x1f1\x1eFDx\x1eFS\x1eXZ")
	app.send(serialLine).expect(serialReply)
}

const printedBySDK = "\x1bh" + label + "\x1eXA\x1eFO1\x1f1\x1eFDx\x1eFS\x1eXZ"

func TestTheSDKWithNoPrinter(t *testing.T) {
	r := start(t, setup{Config: Config{ApplName: "CGW"}})
	app := r.dial()
	playSDK(app, "\x00")
	app.send("! U1 getvar \"device.languages\"\r\n").closeWrite().expectEnd(`"?"`)
	assert.Equal(t, len(printedBySDK)-2, r.metric("scard_dropped_bytes_total"))
	assert.Equal(t, 1, strings.Count(r.log.String(), "input dropped"))

	start(t, setup{}).dial().send(askName).expect(`"?"`)
}

func TestTheSDKWithAPrinter(t *testing.T) {
	var printed paper
	r := startPrinting(t, printed.print)
	app := r.dial()
	playSDK(app, "\x04")
	app.closeWrite().expectEnd("")
	assert.Equal(t, printedBySDK, printed.String())
	assert.Equal(t, len(printedBySDK), r.metric("scard_printer_forwarded_bytes_total"))
	assert.Zero(t, r.metric("scard_printer_failures_total"))
}

func TestAHalfClosedClientGetsThePrintersReplies(t *testing.T) {
	addr := serveEach(t, func(conn net.Conn) {
		if got, _ := io.ReadAll(conn); string(got) == askName {
			_, _ = io.WriteString(conn, `"V85"`)
		}
	})
	r := start(t, setup{Config: Config{Printer: printer.New(link.TCP(addr))}})
	r.dial().send(askName).closeWrite().expectEnd(`"V85"`)
}

func TestNothingWaitsForALineEnd(t *testing.T) {
	for _, in := range []string{"^XA^FDhalf", "~HS", "Hello", "\r\n", "! U1 "} {
		t.Run(in, func(t *testing.T) {
			t.Parallel()
			var printed paper
			r := startPrinting(t, printed.print)
			client := r.dial().send(in)
			r.eventually(func() bool { return printed.String() == in })
			if in == "! U1 " {
				in += "\r\n"
				client.send(verifyLine[len("! U1 "):]).expect(okReply)
			}
			client.closeWrite().expectEnd("")
			assert.Equal(t, in, printed.String())
		})
	}
}

func TestAPrinterThatIsDownWithoutRetries(t *testing.T) {
	r := start(t, setup{Config: Config{ApplName: "CGW", Printer: printer.New(link.TCP(deadAddress(t)))}})
	cardOnly := r.dial().send("\r\n" + askName + atrLine + "\r\n \r\n").expect(`"CGW"` + atrReply)
	r.dial().send(label).expectReset()
	r.dial().send("Hello").closeWrite().expectReset()
	cardOnly.send(serialLine + "\n").closeWrite().expectEnd(serialReply)
	assert.Equal(t, 2, r.metric("scard_printer_failures_total"))
	assert.Equal(t, 2, strings.Count(r.log.String(), "print job failed"))
	assert.Len(t, r.apdus.all(), 1)
}

func TestAPrinterThatDropsTheLink(t *testing.T) {
	r := startPrinting(t, func(conn net.Conn) { _, _ = conn.Read(make([]byte, 4)) })
	r.dial().send("^XA^").expectReset()
	r.dial().send(label).closeWrite().expectReset()
	assert.Equal(t, 2, r.metric("scard_printer_failures_total"))
}

func TestJobsOfManyClientsDoNotMix(t *testing.T) {
	var printed paper
	r := startPrinting(t, printed.print)
	var clients sync.WaitGroup
	var jobs []string
	for i := range 8 {
		job := "^XA^FD" + strings.Repeat(fmt.Sprint(i), 200) + "^FS^XZ"
		jobs = append(jobs, job)
		client := r.dial()
		clients.Go(func() {
			for at := range len(job) {
				_, _ = io.WriteString(client, job[at:at+1])
			}
			_, err := client.closeWrite().rest()
			assert.NoError(t, err)
		})
	}
	clients.Wait()
	assert.ElementsMatch(t, append(jobs, ""), strings.SplitAfter(printed.String(), "^XZ"))
}

func TestAnAppThatStaysConnectedDoesNotBlockOthers(t *testing.T) {
	t.Parallel()
	var printed paper
	r := startPrinting(t, printed.print)
	app := r.dial().send(label + "\x1bh").expect("\x04")
	r.dial().send("^XA^XZ").closeWrite().expectEnd("")
	app.send(label).closeWrite().expectEnd("")
	assert.Equal(t, label+"\x1bh^XA^XZ"+label, printed.String())
}

func TestAStuckPrinterHoldsUpNeitherTheCardNorAStop(t *testing.T) {
	t.Parallel()
	accepted, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	noteAccepted := sync.OnceFunc(func() { close(accepted) })
	r := startPrinting(t, func(net.Conn) { noteAccepted(); <-release })
	sender, failed := r.dial().send("CG 99999 99999 0 0 "), make(chan error)
	go func() {
		var err error
		for filler := make([]byte, 1<<20); err == nil; {
			_, err = sender.Write(filler)
		}
		failed <- err
	}()
	<-accepted
	r.dial().send("\x1bh" + serialLine + closeLine).closeWrite().expectEnd(serialReply + "\x01")
	r.dial().send(strings.Repeat(serialLine, 100)).closeWrite().expectEnd(strings.Repeat(serialReply, 100))

	r.cancel()
	require.NoError(t, r.wait())
	assert.Error(t, <-failed)
	assert.Equal(t, 1, r.metric("scard_printer_lost_jobs_total"))
}

func TestThePrintersRepliesStayOutOfFrames(t *testing.T) {
	const chatter = 5000
	r := startPrinting(t, func(conn net.Conn) {
		for range chatter {
			_, _ = io.WriteString(conn, "~")
		}
		_, _ = io.Copy(io.Discard, conn)
	})
	got, err := r.dial().send("~HS" + strings.Repeat(serialLine, 200)).closeWrite().rest()
	require.NoError(t, err)
	assert.Equal(t, strings.Repeat("~", chatter), strings.ReplaceAll(got, serialReply, ""))
	assert.Equal(t, 200, strings.Count(got, serialReply))
}

// mix is a random stream, and what each side must get of it.
type mix struct {
	*rand.Rand
	in, printed, replies strings.Builder
	apdus                []string
}

func (m *mix) pick(choices ...string) string { return choices[m.IntN(len(choices))] }

// binary returns noise, with things in it that mean something elsewhere.
func (m *mix) binary() string {
	var b []byte
	for range 1 + m.IntN(6) {
		b = append(b, m.pick("\r\n"+verifyLine, "\n"+askName, "\x1bh", "^XZ", "\r\nPRINT\r\n", "\nCG 99 99 0 0 ", "!", "\r")...)
		for range m.IntN(40) {
			b = append(b, byte(m.Uint32()))
		}
	}
	return string(b)
}

func (m *mix) pcx() string {
	pixels := m.binary()
	image := append(make([]byte, 0, 512), 0x0A, 5, 1, 1)[:128]
	image[65], image[66], image[67] = 1, byte(len(pixels)), byte(len(pixels)>>8)
	for _, c := range []byte(pixels) {
		if c >= 0xC0 {
			image = append(image, 0xC1)
		}
		image = append(image, c)
	}
	return string(image)
}

func (m *mix) print(parts ...string) {
	for _, part := range parts {
		m.in.WriteString(part)
		m.printed.WriteString(strings.ReplaceAll(part, "31323334", "********"))
	}
}

func (m *mix) maybeCommand() {
	end := m.pick("\r\n", "\n")
	switch m.IntN(4) {
	case 0:
		m.in.WriteString(strings.TrimSpace(askName) + end)
		m.replies.WriteString(`"CGW"`)
	case 1, 2:
		id := m.Uint32()
		apdu := fmt.Sprintf("80EE000004%08X04", id)
		m.in.WriteString(m.pick("! U1 S-CARD", " ! u1  s-card") + " CT_DATA 20 " + apdu + end)
		m.apdus = append(m.apdus, apdu)
		m.replies.Write([]byte{6, 4, byte(id >> 24), byte(id >> 16), byte(id >> 8), byte(id), 0x90, 0})
	}
}

func (m *mix) job() {
	const header = "! 0 200 200 210 1\r\n"
	raw := m.binary()
	switch m.IntN(8) {
	case 0:
		m.print(header, "TEXT 4 0 0 0 ", verifyLine, "ML 9\r\nT 4 0 0 0\r\n", verifyLine, "ENDML\r\nPRINT\r\n")
	case 1:
		m.print(header, m.pick("CG", "VCG", "COMPRESSED-GRAPHICS"), fmt.Sprintf(" 1 %d 0 0 ", len(raw)), raw)
		m.maybeCommand()
		m.print("\r\nPRINT\r\n")
	case 2:
		m.print(header, "PCX 0 0\r\n", m.pcx(), "\r\nPRINT\r\n")
	case 3:
		m.print(fmt.Sprintf("! CISDFCRC16\r\n0000\r\nA.BIN\r\n%08X\r\n0000\r\n", len(raw)), raw)
	case 4:
		m.print("! DF A.FMT\r\n", header, verifyLine, m.pick("PRINT", "END"), "\r\n")
	case 5:
		zpl := strings.NewReplacer("^", m.pick("^", "\x1e"), ",", m.pick(",", "\x1f")).Replace
		m.print(zpl(fmt.Sprintf("^XA^FD\r\n%s^FS^GFB,%d,1,1,", verifyLine, len(raw))), raw, zpl("^FS^XZ"))
	case 6:
		m.print(m.pick("~", "\x10"), fmt.Sprintf("DYE:A,B,T,%d,,", len(raw)), raw)
	case 7:
		m.print(m.pick("~JA", "Total ! U1 S-CARD CT_ATR\r\n", "! U1 SETLP 7 0 24\r\n"))
		m.maybeCommand()
		m.print("\r\nThank you\r\n")
	}
}

func TestRandomMixesCutAtRandomPlaces(t *testing.T) {
	jobs := make(chan string, 1)
	addr := serveEach(t, func(conn net.Conn) {
		got, _ := io.ReadAll(conn)
		jobs <- string(got)
	})
	listener := newPipes()
	r := start(t, setup{Config: Config{Listeners: []net.Listener{listener}, ApplName: "CGW", Printer: printer.New(link.TCP(addr))}})
	var apdus []string
	for seed := range uint64(150) {
		m := mix{Rand: rand.New(rand.NewPCG(seed, 5))}
		for range 1 + m.IntN(8) {
			m.maybeCommand()
			m.job()
		}
		m.maybeCommand()
		client, sent := listener.dial(t, "127.0.0.1"), make(chan struct{})
		go func() {
			defer close(sent)
			for in, most := m.in.String()+closeLine, 1<<m.IntN(10); in != ""; {
				n, err := io.WriteString(client, in[:min(len(in), 1+m.IntN(most))])
				in = in[n:]
				if err != nil {
					return
				}
			}
		}()
		client.expect(m.replies.String())
		<-sent
		require.NoError(t, client.Close())
		require.Equal(t, m.printed.String(), <-jobs, "seed %d", seed)
		apdus = append(apdus, m.apdus...)
	}
	assert.Equal(t, apdus, r.apdus.all())
}
