package server

import (
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/metrics"
	"scardgw/scard"
)

func TestLines(t *testing.T) {
	utf16 := "\xFF\xFE" + strings.Join(strings.Split(atrLine+serialLine, ""), "\x00") + "\x00"
	for name, tt := range map[string]struct{ in, want string }{
		"Zebra's examples": {atrLine + serialLine + closeLine, atrReply + serialReply},
		"ASCII":            {"! U1 S-CARD ASCII CT_DATA 10 8010000008\r\n", "\x0608C91C92AA6619A0009000"},
		"as typed":         {"\xEF\xBB\xBF\r\n\n  !  u1\ts-card ct_atr \r! U1 S-CARD CT_DATA 10 80 10 00 00 08\n", atrReply + serialReply},
		"UTF-16":           {utf16, atrReply + serialReply},
		"bad lines":        {"! U1 S-CARD CT_FOO\r\n! U1 S-CARD CT_DATA 9 8010000008\r\n" + atrLine, "\x15\x12\x15\x16" + atrReply},
		"unterminated":     {atrLine + strings.TrimSpace(serialLine), atrReply + "\x15\x12"},
		"other text":       {"hello\r\n! U1 SETLP 7\r\n" + label + "^XA^FD\r\n" + atrLine + "^XZ~HS", ""},
		"many at once":     {strings.Repeat(strings.Repeat(serialLine, 40)+atrLine, 5), strings.Repeat(strings.Repeat(serialReply, 40)+atrReply, 5)},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, setup{})
			r.dial().send(tt.in).closeWrite().expectEnd(tt.want)
			bytewise := r.dial()
			for i := range len(tt.in) {
				bytewise.send(tt.in[i : i+1])
			}
			bytewise.closeWrite().expectEnd(tt.want)
			assert.Len(t, r.apdus.all(), 2*strings.Count(strings.ReplaceAll(tt.want, "C91C", "\xC9\x1C"), "\xC9\x1C"))
		})
	}
}

func TestEachReplyIsOneWrite(t *testing.T) {
	listener := newPipes()
	start(t, setup{Config: Config{Listeners: []net.Listener{listener}}})
	client := listener.dial(t, "127.0.0.1").send(atrLine + closeLine + serialLine)
	for _, want := range []string{atrReply, serialReply} {
		buf := make([]byte, 100)
		n, err := client.Read(buf)
		require.NoError(t, err)
		assert.Equal(t, want, string(buf[:n]))
	}
}

func TestAnOverlongLineGetsOneNAKAtOnce(t *testing.T) {
	r := start(t, setup{})
	client := r.dial().send("! U1 S-CARD CT_DATA 9 " + strings.Repeat("0", scard.MaxLine)).expect("\x15\x16")
	r.dial().send(atrLine + closeLine).expect(atrReply)
	client.send(strings.Repeat("0", 1<<20) + atrLine + serialLine).closeWrite().expectEnd(serialReply)
	assert.Equal(t, 1, r.refusals(metrics.RefusedLineLength))
	assert.Equal(t, 1, r.metric(`scard_errors_total{code="0x16"`))
}

func TestTheLogNamesEachCauseAndNoCardData(t *testing.T) {
	r := start(t, setup{})
	const pin = "31323334"
	r.dial().send("! U1 S-CARD DEBUG-ON CT_DATA 18 0020000004" + pin + "\n" +
		"! U1 S-CARD CT_DATA 17 0020000004" + pin + "\n" +
		"! U1 S-CARD " + pin + "\n" +
		"! U1 SCARD CT_DATA 18 0020000004" + pin + "\n" +
		"! U1 S-CARD CT_DATA 18 0020000004" + pin).closeWrite().expectEnd(okReply + "\x15\x16\x15\x12\x15\x12")
	log := r.log.String()
	assert.Equal(t, 3, strings.Count(log, "command failed"))
	for _, cause := range []string{"length does not match", "word 1 after S-CARD", "input ended before the line"} {
		assert.Contains(t, log, cause)
	}
	assert.NotContains(t, log, pin)
}

func TestOutcomes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		listener := newPipes()
		r := start(t, setup{Config: Config{Listeners: []net.Listener{listener}}})
		listener.dial(t, "127.0.0.1").send(atrLine + updateLine + "! U1 S-CARD ?\n").expect(atrReply + deniedReply + "\x15\x12")
		waiting := time.Now()
		listener.dial(t, "127.0.0.2").send(serialLine).expect("\x15\x20")

		got := r.outcomes.all()
		require.Len(t, got, 4)
		assert.Equal(t, Outcome{
			Time: waiting, Client: "127.0.0.2:50000", Op: scard.OpData,
			Header: [4]byte{0x80, 0x10}, HasHeader: true, NAK: scard.CodeBusy, Duration: 3 * time.Second,
		}, got[3])
		for i := range got {
			got[i].Time, got[i].Duration, got[i].Client = time.Time{}, 0, ""
		}
		assert.Equal(t, []Outcome{
			{Op: scard.OpATR},
			{Op: scard.OpData, Header: [4]byte{0, 0xD6}, HasHeader: true, SW: 0x6982},
			{NAK: scard.CodeBadOperation},
		}, got[:3])
		assert.Equal(t, 1, r.metric(`scard_commands_total{operation="CT_DATA",reader="r",result="ok"`))
		assert.Equal(t, 2, r.metric("scard_connections"))
	})
}
