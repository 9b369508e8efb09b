package t1

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/transcript"
)

// Pieces of dialogue. The command and its answer are as libtowitoko exchanges them.
const (
	offer    = "> 00 C1 01 FE 3E\n< 00 E1 01 FE 1E\n"
	command  = "> 00 00 05 80 10 00 00 08 9D\n"
	answer   = "< 00 00 0A C9 1C 92 AA 66 19 A0 00 90 00 A8\n"
	badLRC   = "< 00 00 0A C9 1C 92 AA 66 19 A0 00 90 00 A9\n"
	askSum   = "> 00 81 00 81\n"
	askOther = "> 00 82 00 82\n"
	resynch  = "> 00 C0 00 C0\n"
	synched  = "< 00 E0 00 E0\n"
	wtx      = "< 00 C3 01 05 C7\n> 00 E3 01 05 E7\n"

	// faultyOffer leaves a line that has shown a fault.
	faultyOffer = "> 00 C1 01 FE 3E\n< 00 E1 01 FE 1F\n" + offer

	serialAPDU   = "80 10 00 00 08"
	serialNumber = "C9 1C 92 AA 66 19 A0 00 90 00"
)

func TestRecovers(t *testing.T) {
	for name, dialogue := range map[string]string{
		"no error":                   offer + command + answer,
		"7.1 bad checksum":           offer + command + badLRC + askSum + answer,
		"7.1 parity error":           offer + command + "!" + answer[1:] + askSum + answer,
		"7.1 silence":                offer + command + askOther + answer,
		"7.1 cut block":              offer + command + "< 00 00 0A C9 1C\n" + askOther + answer,
		"7.1 cut prologue":           offer + command + "< 00 00\n" + askOther + answer,
		"7.1 wrong NAD":              offer + command + "< 01 00 02 90 00 93\n" + askOther + answer,
		"7.1 wrong sequence number":  offer + command + "< 00 40 02 90 00 D2\n" + askOther + answer,
		"7.1 unasked S-response":     offer + command + synched + askOther + answer,
		"7.1 RESYNCH from the card":  offer + command + "< 00 C0 00 C0\n" + askOther + answer,
		"7.2 R-block goes as it was": offer + command + badLRC + askSum + askSum + answer,
		"7.3 S-request repeated":     faultyOffer + command + answer,
		"7.3 lost WTX response":      offer + command + wtx + askOther + wtx + answer,
		"damaged LEN, bytes in flight": offer + command +
			"< 00 00 02 C9 1C 92 AA 66 19 A0 00 90 00 A8\n" + askSum + answer,
		"LEN read as 00, with a lucky LRC":    offer + command + "< 00 20 00 20 21 22 23\n" + askOther + answer,
		"repeated WTX answered once":          offer + command + "< 00 C3 01 05 C7 " + wtx[1:] + answer,
		"card asks for the block again":       offer + command + "< 00 81 00 81\n" + command + answer,
		"lost command":                        offer + command + askOther + "< 00 82 00 82\n" + command + answer,
		"the card's R-block is damaged":       offer + command + "< 00 81 00 80\n" + askSum + "< 00 81 00 81\n" + command + answer,
		"7.4.2 the host's R-block is damaged": offer + command + badLRC + askSum + "< 00 91 00 91\n" + askSum + answer,
		"7.4.2 two bad blocks, and then a good R-block": offer + command + badLRC + askSum + "< 00 91 00 90\n" + askSum +
			"< 00 91 00 91\n" + askSum + answer,
		"the command is damaged, and two R-blocks": offer + command + "< 00 81 00 80\n" + askSum + "< 00 81 00 80\n" + askSum +
			"< 00 81 00 81\n" + command + answer,
		"cut block runs into an R-block": offer + command + badLRC + askSum + "< 00 00 02 90  00 92 00 92\n" + askSum + answer,
		"a splice that reads as 9000":    faultyOffer + command + "< 00 00 02 90  00 92 00 92\n" + askOther + answer,
		"a splice with no byte to spare": faultyOffer + command + "< 00 00 05 11 14  00 92 00 92\n" + askOther + answer,
		"a block runs into its repetition": faultyOffer + command + "< 00 20 02 C9 1C F7\n> 00 90 00 90\n< 00 40 03 55 56  00 40 03 55 56 57 17\n" +
			"> 00 90 00 90\n< 00 40 08 92 AA 66 19 A0 00 90 00 3F\n",
		"card has the command already": offer + command + "< 00 92 00 92\n" + askOther + answer,
		"no resend after WTX":          offer + command + wtx + "< 00 82 00 82\n" + askOther + answer,
		"IFSD refused":                 strings.Repeat("> 00 C1 01 FE 3E\n< 00 82 00 82\n", 3) + command + answer,
		"IFSD ignored":                 "> 00 C1 01 FE 3E\n" + command + answer,
		"WTX during the offer":         "> 00 C1 01 FE 3E\n" + wtx + "< 00 E1 01 FE 1E\n" + command + answer,
		"IFS 00 refused":               offer + command + "< 00 C1 01 00 C0\n" + askOther + answer,
		"IFS FF refused":               offer + command + "< 00 C1 01 FF 3F\n" + askOther + answer,
		"chained answer, with WTX and a bad block": offer + command + "< 00 20 02 C9 1C F7\n> 00 90 00 90\n" + wtx +
			"< 00 40 08\n> 00 90 00 90\n< 00 40 08 92 AA 66 19 A0 00 90 00 3F\n",
	} {
		t.Run(name, func(t *testing.T) {
			response, err := New(transcript.New(t, dialogue), Config{}).Transmit(t.Context(), hextest.Bytes(serialAPDU))
			require.NoError(t, err)
			require.Equal(t, hextest.Bytes(serialNumber), response)
		})
	}
}

func TestATrueBlockThatLooksLikeASpliceIsTaken(t *testing.T) {
	const endsLikeR = "< 00 00 05 11 14 00 92 00 92\n"
	for want, dialogue := range map[string]string{
		"90 00":          "< 00 00 02 90 00 92\n",
		"11 14 00 92 00": endsLikeR + askOther + endsLikeR,
	} {
		response, err := New(transcript.New(t, faultyOffer+command+dialogue), Config{}).Transmit(t.Context(), hextest.Bytes(serialAPDU))
		require.NoError(t, err)
		require.Equal(t, hextest.Bytes(want), response)
	}
}

func TestASoundLineIsAskedForNoBlockTwice(t *testing.T) {
	response, err := New(transcript.New(t, offer+command+"< 00 00 05 11 14 00 92 00 92\n"), Config{}).Transmit(t.Context(), hextest.Bytes(serialAPDU))
	require.NoError(t, err)
	require.Equal(t, hextest.Bytes("11 14 00 92 00"), response)
}

func TestGivesUpWithoutRunningTwice(t *testing.T) {
	again := "< 00 81 00 81\n"
	for name, tc := range map[string]struct{ dialogue, cause string }{
		"7.4.2 RESYNCH after the last block": {command + askOther + askOther + resynch + synched, "not sent again"},
		"6.4 three RESYNCHs":                 {command + askOther + askOther + strings.Repeat(resynch, 3), "RESYNCH failed"},
		"card always wants the block again":  {strings.Repeat(command+again, 3) + resynch + synched, "not sent again"},
		"good R-blocks between bad blocks": {command + strings.Repeat(badLRC+askSum+"< 00 91 00 91\n"+askSum, 2) + badLRC + askSum + "< 00 91 00 91\n" +
			resynch + synched, "not sent again"},
		"9 ABORT":                     {command + "< 00 C2 00 C2\n> 00 E2 00 E2\n< 00 90 00 90\n", "aborted"},
		"card restarts":               {command + "< 3B\n", "restarted"},
		"card restarts in its answer": {command + "< 00 00 3B 80 01 81\n" + askOther + "< 00 82 00 82\n", "restarted"},
		"endless IFS":                 {command + strings.Repeat("< 00 C1 01 20 E0\n> 00 E1 01 20 C0\n", maxIFS) + "< 00 C1 01 20 E0\n", "keeps making requests"},
		"endless WTX":                 {command + strings.Repeat(wtx, maxWTX) + "< 00 C3 01 05 C7\n", "keeps making requests"},
		"endless empty chain": {command + strings.Repeat("< 00 20 00 20\n> 00 90 00 90\n< 00 60 00 60\n> 00 80 00 80\n", maxEmpty/2) +
			"< 00 20 00 20\n", "does not end"},
	} {
		t.Run(name, func(t *testing.T) {
			conn := New(transcript.New(t, offer+tc.dialogue), Config{})
			_, err := conn.Transmit(t.Context(), hextest.Bytes(serialAPDU))
			require.ErrorContains(t, err, tc.cause)
			_, err = conn.Transmit(t.Context(), hextest.Bytes(serialAPDU))
			require.ErrorIs(t, err, ErrDead)
		})
	}
}

func TestChainedCommand(t *testing.T) {
	const (
		first = "> 00 20 03 80 10 00 B3\n"
		ack   = "< 00 90 00 90\n"
		last  = "> 00 40 02 00 08 4A\n"
	)
	for name, dialogue := range map[string]string{
		"no error":             first + ack + last,
		"lost acknowledgement": first + askOther + ack + last,
		"block asked again":    first + "< 00 81 00 81\n" + first + ack + last,
		"WTX inside the chain": first + wtx + ack + last,
		"new IFSC adopted": first + "< 00 C1 01 01 C1\n> 00 E1 01 01 E1\n" + ack +
			"> 00 60 01 00 61\n< 00 80 00 80\n> 00 00 01 08 09\n",
		"afresh after RESYNCH, as the last block never left": first + askOther + askOther + resynch + resynch + synched +
			offer + first + ack + last,
	} {
		t.Run(name, func(t *testing.T) {
			conn := New(transcript.New(t, offer+dialogue+answer), Config{IFSC: 3})
			response, err := conn.Transmit(t.Context(), hextest.Bytes(serialAPDU))
			require.NoError(t, err)
			require.Equal(t, hextest.Bytes(serialNumber), response)
		})
	}
	t.Run("restarts are bounded", func(t *testing.T) {
		round := offer + first + askOther + askOther
		conn := New(transcript.New(t, strings.Repeat(round+resynch+synched, 3)+round), Config{IFSC: 3})
		_, err := conn.Transmit(t.Context(), hextest.Bytes(serialAPDU))
		require.ErrorContains(t, err, "no attempts are left")
	})
}

func count(from, to int) []byte {
	var b []byte
	for i := from; i < to; i++ {
		b = append(b, byte(i))
	}
	return b
}

// The PCBs, lengths and LRCs are those of libtowitoko with a card of IFSC 38.
func TestSequenceAcrossCommands(t *testing.T) {
	script := transcript.New(t, offer+command+answer+fmt.Sprintf(`
		> 00 60 26 80 EE 00 00 30 %X 38
		< 00 80 00 80
		> 00 00 10 %X 00 30
		< 00 60 20 %X 40
		> 00 80 00 80
		< 00 00 12 %X 90 00 82`, count(0, 0x21), count(0x21, 0x30), count(0, 0x20), count(0x20, 0x30)))
	conn := New(script, Config{IFSC: 38})
	_, err := conn.Transmit(t.Context(), hextest.Bytes(serialAPDU))
	require.NoError(t, err)
	response, err := conn.Transmit(t.Context(), hextest.Bytes(fmt.Sprintf("80EE000030 %X 00", count(0, 0x30))))
	require.NoError(t, err)
	require.Equal(t, append(count(0, 0x30), 0x90, 0), response)
}

func TestWTXStretchesOneWait(t *testing.T) {
	script := transcript.New(t, offer+command+wtx+askOther+answer)
	_, err := New(script, Config{BlockWait: time.Second}).Transmit(t.Context(), hextest.Bytes(serialAPDU))
	require.NoError(t, err)
	require.Equal(t, []time.Duration{time.Second, time.Second, 5 * time.Second, time.Second}, script.Waits)
}

func TestBlockSizeKeepsToTheLink(t *testing.T) {
	require.Equal(t, 251, New(nil, Config{IFSC: 255, MaxBlock: 255}).blockSize())
	require.Equal(t, 250, New(nil, Config{IFSC: 254, MaxBlock: 255, CRC: true}).blockSize())
	require.Equal(t, 254, New(nil, Config{IFSC: 255}).blockSize())
}

func TestCRC(t *testing.T) {
	require.Equal(t, hextest.Bytes("00 C1 01 FE 54 4E"), edc{crc: true}.encode(block{sIFS, []byte{0xFE}}))
	_, err := edc{crc: true}.decode(hextest.Bytes("00 C1 01 FE 4E 54"))
	require.ErrorIs(t, err, errChecksum)
}

func TestEndedContextSendsNothing(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := New(transcript.New(t, ""), Config{}).Transmit(ctx, hextest.Bytes(serialAPDU))
	require.ErrorIs(t, err, context.Canceled)
}

func FuzzDecodeBlock(f *testing.F) {
	for _, seed := range []string{answer[1:], badLRC[1:], "00 81 00 81", "00 C3 01 05 C7", "00 C1 01 FF 3F", "00 00 FF", ""} {
		f.Add(hextest.Bytes(seed), false)
	}
	f.Add(hextest.Bytes("00 C1 01 FE 54 4E"), true)
	f.Fuzz(func(t *testing.T, raw []byte, crc bool) {
		if b, err := (edc{crc}).decode(raw); err != nil {
			require.ErrorIs(t, err, errBadBlock)
		} else {
			require.Equal(t, raw, edc{crc}.encode(b))
		}
	})
}

// wildCard answers each block with the next piece of a fuzzer's input.
type wildCard struct {
	pieces        [][]byte
	unread        bytes.Reader
	sentLastBlock bool // the command's last block has gone out
	sentResynch   bool // and RESYNCH after it
	replayed      bool
}

func (w *wildCard) Send(_ context.Context, raw []byte) error {
	p := pcb(raw[1])
	w.replayed = w.replayed || w.sentResynch && p.isI()
	w.sentLastBlock = w.sentLastBlock || p.isI() && !p.hasMore()
	w.sentResynch = w.sentResynch || w.sentLastBlock && p == sResynch
	w.unread.Reset(nil)
	if len(w.pieces) > 0 {
		if piece := w.pieces[0]; len(piece) > 0 {
			w.unread.Reset(edc{}.encode(block{pcb(piece[0]), piece[1:]}))
		}
		w.pieces = w.pieces[1:]
	}
	return nil
}

func (w *wildCard) Receive(_ context.Context, p []byte, _ time.Duration) (int, error) {
	n, _ := w.unread.Read(p)
	return n, nil
}

func FuzzTransmit(f *testing.F) {
	f.Add([]byte("\xE1\xFE|\x90|\x00\x90\x00"))
	f.Add([]byte("\xE1\xFE||||\xE0|\xE1\xFE|\x90|\xC3\x01|||\xE0"))
	f.Fuzz(func(t *testing.T, answers []byte) {
		card := &wildCard{pieces: bytes.Split(answers, []byte("|"))}
		_, err := New(card, Config{IFSC: 3}).Transmit(t.Context(), hextest.Bytes(serialAPDU))
		require.False(t, card.replayed, "an I-block followed RESYNCH after the last block")
		require.True(t, err != nil || card.sentLastBlock)
	})
}
