package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim"
	"scardgw/internal/sim/card"
	"scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
)

// Zebra's examples.
const (
	atrLine     = "! U1 S-CARD CT_ATR\r\n"
	atrReply    = "060D3BE300FF918171264400545454"
	serialLine  = "! U1 S-CARD CT_DATA 10 8010000008\r\n"
	serialReply = "0608C91C92AA6619A0009000"
	closeLine   = "! U1 S-CARD CT_CLOSE\r\n"
)

const fastATR = "3BD218008131FE450102C2"

func TestDefaultGateway(t *testing.T) {
	t.Parallel()
	g := serve(t)
	require.Contains(t, g.Log(), "SIMULATED card")
	require.Equal(t, atrReply, netcat(t, g.Addr, atrLine))
	require.Equal(t, fmt.Sprintf("06%X", serialReply[2:]), netcat(t, g.Addr, "! u1 s-card ascii ct_data 0a 80 10 00 00 08\n"))
	require.Equal(t, "1516"+"1512"+serialReply, netcat(t, g.Addr, "! U1 S-CARD CT_DATA 9 8010000008\n! U1 S-CARD CT_WHAT\n"+serialLine+closeLine))

	_, metrics := g.Get("/metrics")
	for _, series := range []string{
		`scard_errors_total{code="0x16",reader="default"} 1`,
		`scard_errors_total{code="0x23",reader="default"} 0`,
		`scard_commands_total{operation="CT_DATA",reader="default",result="ok"} 2`,
		`scard_reader_up{reader="default"} 1`,
		`scard_card_present{reader="default"} 1`,
	} {
		require.Contains(t, metrics, series+"\n")
	}
	code, _ := g.Get("/healthz")
	require.Equal(t, http.StatusOK, code)
	_, page := g.Get("/")
	require.Contains(t, page, "80 10 00 00")
	require.Zero(t, g.Stop(syscall.SIGTERM))
}

func TestEachSimulatorOverTCPAndSerial(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{"towitoko", "gemcore", "tda8006"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			link := filepath.Join(t.TempDir(), "reader")
			simulator := simulate(t, link, driver)
			terminal, device, err := sim.OpenPTY()
			require.NoError(t, err)
			defer terminal.Close()
			defer device.Close()
			require.NoError(t, terminal.SetDeadline(time.Now().Add(patience)))

			g := serve(t, "--reader", driver+":"+link, "--serial", device.Name(), "--serial-baud", "19200", "--listen", anyPort)
			session, replies := atrLine+serialLine+closeLine, atrReply+serialReply
			require.Equal(t, replies, netcat(t, g.Addr, session))
			require.Equal(t, replies, netcat(t, g.Listener(2), session))
			g.Await(1, "serial front end is up")
			converse(t, terminal, session+session, replies+replies)

			simulator.Signal(syscall.SIGUSR1)
			g.Await(1, "card removed")
			require.Equal(t, "1510", netcat(t, g.Addr, atrLine))
			simulator.Signal(syscall.SIGUSR2)
			g.Await(2, "card inserted")
			converse(t, terminal, serialLine, serialReply)
			require.Zero(t, g.Stop(syscall.SIGTERM))
			require.Zero(t, simulator.Stop(syscall.SIGTERM))
			require.NoFileExists(t, link)
		})
	}
}

func TestReaderAppearsAndVanishes(t *testing.T) {
	t.Parallel()
	link := filepath.Join(t.TempDir(), "reader")
	g := serve(t, "--reader", "towitoko:"+link)
	for round := 1; round <= 2; round++ {
		require.Equal(t, "1523", netcat(t, g.Addr, atrLine))
		code, _ := g.Get("/readyz")
		require.Equal(t, http.StatusServiceUnavailable, code)

		simulator := simulate(t, link, "towitoko", "--card", "t0")
		g.Await(round, "reader is up")
		require.Equal(t, "06043B021450"+serialReply, netcat(t, g.Addr, atrLine+serialLine))
		code, _ = g.Get("/readyz")
		require.Equal(t, http.StatusOK, code)
		simulator.Stop(syscall.SIGTERM)
		g.Await(round, "reader lost")
	}
}

func TestKilledGatewayLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	link := filepath.Join(t.TempDir(), "reader")
	simulate(t, link, "towitoko", "--atr", "3F"+fastATR[2:], "--paced", "--burst")
	first := serve(t, "--reader", "towitoko:"+link, "--max-baud", "115200")
	require.Equal(t, "06009000", netcat(t, first.Addr, "! U1 S-CARD CT_DATA 18 002000000431323334\n"))

	second := serve(t, "--reader", "towitoko:"+link)
	second.Await(1, "another program has the port")
	first.Stop(syscall.SIGKILL)
	second.Await(1, "reader is up")
	require.Equal(t, "060063C3", netcat(t, second.Addr, "! U1 S-CARD CT_DATA 8 00200000\n"))
}

func TestSignalsLetTheCommandFinish(t *testing.T) {
	t.Parallel()
	for _, s := range []syscall.Signal{syscall.SIGTERM, syscall.SIGHUP, syscall.SIGINT} {
		t.Run(s.String(), func(t *testing.T) {
			t.Parallel()
			if s == syscall.SIGHUP && signal.Ignored(s) {
				t.Skip("the tests run under nohup")
			}
			stopDuringACommand(t, s)
		})
	}
}

func stopDuringACommand(t *testing.T, s syscall.Signal) {
	started := make(chan struct{}, 2)
	slow := card.New(card.Config{ATR: card.PlainT0ATR(), Think: 400 * time.Millisecond, Ran: func(_, _ []byte) { started <- struct{}{} }})
	line, device := ownReader(t, chipdrive.Config{}, sim.Options{}, slow)
	g := serve(t, "--reader", "towitoko:"+device)
	conn := dial(t, g.Addr)
	converse(t, conn, serialLine+serialLine, "")
	select {
	case <-started:
	case <-time.After(patience):
		t.Fatal(g.Log())
	}
	g.Signal(s)
	if s != syscall.SIGINT { // on a slow machine, a second Ctrl-C would count as deliberate
		g.Await(1, "stopping")
		_ = syscall.Kill(g.PID(), s) // it may have ended already
	}
	replies, err := io.ReadAll(conn)
	require.NoError(t, err)
	require.Equal(t, hextest.Bytes(serialReply), replies)
	require.NoError(t, conn.Close())
	g.Await(1, "stopped")
	require.Zero(t, g.Wait())
	line.Inspect(func() { require.False(t, slow.Powered()) })
	require.Empty(t, started, "the queued command did not run")
}

func TestSeveralReadersFromAFile(t *testing.T) {
	t.Parallel()
	twin := filepath.Join(t.TempDir(), "twin")
	simulate(t, twin, "towitoko", "--model", "twin", "--card", "t0", "--card2", "sle4442")
	_, stuck := ownReader(t, chipdrive.Config{}, sim.Options{Mishaps: sim.RandomMishaps(1, 1, sim.Lose)}, nil)
	printer, err := net.Listen("tcp", anyPort)
	require.NoError(t, err)
	defer printer.Close()

	g := serveWith(t, "--config", writeFile(t, fmt.Sprintf(`
readers:
  - {name: stuck, listen: %[1]q, reader: "towitoko:%[2]s"}
  - {name: left, listen: %[1]q, reader: "towitoko:%[3]s", allow-model: twin}
  - {name: right, listen: %[1]q, reader: "towitoko:%[3]s", allow-model: twin, slot: 2}
  - {name: demo, listen: %[1]q, reader: sim, printer: %[4]q}
`, anyPort, stuck, twin, printer.Addr())))
	waiting := dial(t, g.Listener(1))
	converse(t, waiting, atrLine, "")
	require.Equal(t, "06043B021450", netcat(t, g.Listener(2), atrLine))
	require.Equal(t, "0604A2131091", netcat(t, g.Listener(3), atrLine))

	const label = "! 0 200 200 210 1\r\nTEXT 4 0 30 40 Hello\r\nPRINT\r\n"
	converse(t, dial(t, g.Listener(4)), atrLine+label+serialLine, atrReply+serialReply)
	require.NoError(t, printer.(*net.TCPListener).SetDeadline(time.Now().Add(patience)))
	job, err := printer.Accept()
	require.NoError(t, err)
	defer job.Close()
	require.NoError(t, job.SetDeadline(time.Now().Add(patience)))
	converse(t, job, "", fmt.Sprintf("%X", label))

	converse(t, waiting, "", "1523")
	_, metrics := g.Get("/metrics")
	require.Contains(t, metrics, `scard_errors_total{code="0x23",reader="stuck"} 1`)
	require.Contains(t, metrics, `scard_reader_up{reader="right"} 1`)
}

func TestJSONLogsHoldNoCardData(t *testing.T) {
	t.Parallel()
	for card, secret := range map[string]string{"t1": "0431323334", "sle4442": "03123456"} {
		g := serve(t, "--reader", "sim:"+card, "--log-format", "json", "--log-level", "debug")
		line := func(length int, apdu string) string {
			return fmt.Sprintf("! U1 S-CARD DEBUG-ON CT_DATA %d %s\n", length, apdu)
		}
		verify := "00200000" + secret
		require.Equal(t, "06009000"+"06009000"+"0604DEADBEEF9000"+"1516",
			netcat(t, g.Addr, line(len(verify), verify)+line(18, "00D6004004DEADBEEF")+line(10, "00B0004004")+line(3, verify)))
		g.Stop(syscall.SIGTERM)
		for record := range strings.Lines(g.Log()) {
			var fields map[string]json.RawMessage
			require.NoError(t, json.Unmarshal([]byte(record), &fields))
			delete(fields, "time") // digits, which may match by chance
			delete(fields, "elapsed")
			require.NotRegexp(t, "(?i)DEADBEEF|"+secret[2:], fmt.Sprintf("%s", fields))
		}
		require.Contains(t, g.Log(), `"header":"00D60040"`)
	}
}

func TestSendHasASessionOfItsOwn(t *testing.T) {
	t.Parallel()
	g := serve(t)
	require.Equal(t, "06009000", netcat(t, g.Addr, "! U1 S-CARD CT_DATA 18 002000000431323334\n"))
	out, _ := runToEnd(t, "send", "--addr", g.Addr, "00D6000001AA")
	require.Contains(t, out, "< 6982")
}

func TestSendWithdrawsACommandThatStillWaits(t *testing.T) {
	t.Parallel()
	g := serve(t, "--busy-timeout", "1m")
	holder := dial(t, g.Addr)
	converse(t, holder, atrLine, atrReply)
	_, code := runToEnd(t, "send", "--addr", g.Addr, "--timeout", "200ms", "8030000004")
	require.Equal(t, 5, code)
	converse(t, holder, closeLine+"! U1 S-CARD CT_DATA 10 8030000004\n", "0604000000019000")
}

func TestRefusedStarts(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", anyPort)
	require.NoError(t, err)
	defer taken.Close()
	for _, tc := range []struct {
		args []string
		code int
		want string
	}{
		{[]string{"--serial", "/nonexistent/tty"}, 2, "--reader sim"},
		{[]string{"--max-baud", "fast"}, 2, "--max-baud"},
		{[]string{"--config", writeFile(t, "redaer: sim\n")}, 2, "redaer"},
		{[]string{"--reader", "omnikey:x"}, 2, "omnikey"},
		{[]string{"--listen", taken.Addr().String()}, 1, "choose another address with --listen"},
	} {
		out, code := runToEnd(t, append([]string{"serve", "--listen", anyPort, "--metrics-listen", ""}, tc.args...)...)
		require.Contains(t, out, tc.want)
		require.Equal(t, tc.code, code, out)
	}
}
