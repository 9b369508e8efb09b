package remote

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/cli/script"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

// outcome is all that a run did.
type outcome struct {
	sent    []string // the APDUs and other operations that reached the gateway
	results []string // each one's data and status word
	err     error
}

// play runs a script against a gateway that gives answer(n) to command n: a
// response in hex, "NAK" and a code, or nothing. It checks for the two releases.
func play(ctx context.Context, t *testing.T, text string, policy Policy, answer func(n int) string) (o outcome) {
	t.Helper()
	steps, err := script.Parse(text, script.Lax)
	require.NoError(t, err)
	near, far := net.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for in := bufio.NewScanner(far); in.Scan(); {
			cmd, err := scard.Parse(in.Bytes())
			assert.NoError(t, err)
			if cmd.Op == scard.OpATR && len(o.sent) == 1 && !steps[0].Reset {
				_, _ = far.Write(hextest.Bytes("06 02 3B 00")) // it comes with the first APDU
				continue
			}
			if cmd.Op == scard.OpData {
				o.sent = append(o.sent, fmt.Sprintf("%X", cmd.APDU))
			} else {
				o.sent = append(o.sent, cmd.Op.String())
			}
			if cmd.Op == scard.OpClose {
				continue
			}
			reply := answer(len(o.sent) - 2)
			if code, ok := strings.CutPrefix(reply, "NAK"); ok {
				_, _ = far.Write(hextest.Bytes("15" + code))
			} else if reply != "" {
				_, _ = far.Write(scard.AppendReply(nil, cmd, hextest.Bytes(reply), nil))
			}
		}
	}()
	session := NewSession(scard.NewClient(near), "pipe", time.Minute)
	o.err = session.Run(ctx, steps, policy, func(r Result) error {
		o.results = append(o.results, fmt.Sprintf("%X%s", r.Data, r.Status))
		return nil
	})
	closeErr := session.Close()
	<-done
	require.Equal(t, "CT_CLOSE", o.sent[0])
	o.sent = o.sent[1:]
	if o.err != nil && strings.Contains(o.err.Error(), "no reply") {
		return o // a pipe cannot be dialled again
	}
	require.NoError(t, closeErr)
	last := len(o.sent) - 1
	require.Equal(t, "CT_CLOSE", o.sent[last])
	o.sent = o.sent[:last]
	return o
}

func TestRun(t *testing.T) {
	for name, c := range map[string]struct {
		script   string // lines, split at spaces like the next two
		dialogue string // command>answer
		results  string
		policy   Policy
		kind     error
		message  string
	}{
		"reset and read": {script: "reset 00B0000001", dialogue: "CT_ATR>3B00 00B0000001>AA9000", results: "3B000000 AA9000"},

		"61xx to the end": {
			script: "85CA000000", dialogue: "85CA000000>AA6100 01C0000000>BB6101 01C0000001>CC9000", results: "AABBCC9000"},
		"61xx on a GSM card": {script: "A0A40000023F00", dialogue: "A0A40000023F00>6101 A0C0000001>AA9000", results: "AA9000"},
		"61xx, then 6Cxx": {
			script: "00CA000000", dialogue: "00CA000000>AA6100 00C0000000>6C01 00C0000001>BB9000", results: "AABB9000"},
		"61xx that the script follows": {
			script: "00A40000023F00 00C0000001", dialogue: "00A40000023F00>6101 00C0000001>AA9000", results: "6101 AA9000"},
		"61xx without progress": {
			script: "00CA000000", dialogue: "00CA000000>6101 00C0000001>6101", kind: ErrUnknown, message: "6101 and no data"},
		"61xx on a card that takes only its own class": {
			script: "80100000010400", dialogue: "80100000010400>6104 00C0000004>6E00 80C0000004>AA6101 80C0000001>BB9000", results: "AABB9000"},
		"61xx under secure messaging": {
			script: "84CA000000", dialogue: "84CA000000>6101 00C0000001>6D00 84C0000001>6882 80C0000001>AA9000", results: "AA9000"},
		"61xx on a card that takes only class 00": {
			script: "A0CA000000", dialogue: "A0CA000000>6101 A0C0000001>6E00 00C0000001>AA9000", results: "AA9000"},
		"61xx, and no class is taken": {
			script: "80CA000000", dialogue: "80CA000000>6101 00C0000001>6E00 80C0000001>6E00", kind: ErrUnknown, message: "the card ran the command"},
		"61xx, and the wrong class drops the response": {
			script: "80CA000000", dialogue: "80CA000000>6101 00C0000001>6E00 80C0000001>6985", kind: ErrUnknown, message: "6985 and no data"},
		"61xx on a card that refuses the class with another error": {
			script: "80CA000000", dialogue: "80CA000000>6101 00C0000001>6A86 80C0000001>AA9000", results: "AA9000"},
		"61xx, and an error in every class": {
			script: "80CA000000", dialogue: "80CA000000>6101 00C0000001>6982 80C0000001>6E00", results: "6982", kind: ErrStatus},
		"61xx, and an error in a class that gave data": {
			script: "80CA000000", dialogue: "80CA000000>6101 00C0000001>AA6101 00C0000001>6F00", results: "AA6F00", kind: ErrStatus},
		"9Fxx": {script: "A0A40000023F00", dialogue: "A0A40000023F00>9F01 A0C0000001>AA9110", results: "AA9110"},
		"9Fxx that the script follows": {
			script: "A0A40000023F00 A0C0000001", dialogue: "A0A40000023F00>9F16 A0C0000001>AA9000", results: "9F16 AA9000"},
		"9Fxx without data": {script: "00A40000023F00", dialogue: "00A40000023F00>9F01 00C0000001>6D00", results: "9F01"},
		"9Exx":              {script: "A0C2000001D1", dialogue: "A0C2000001D1>9E01 A0C0000001>AA9000", results: "AA9E01", kind: ErrStatus},
		"a warning that holds data back": {
			script: "00A4040001A000", dialogue: "00A4040001A000>6283 00C0000000>6C01 00C0000001>AA9000", results: "AA6283", kind: ErrStatus},
		"a toolkit command that holds data back": {
			script: "81E2910001BF00", dialogue: "81E2910001BF00>910F 01C0000000>6101 01C0000001>AA9000", results: "AA910F"},
		"a warning that holds nothing back": {
			script: "8082000001FF00", dialogue: "8082000001FF00>6300 00C0000000>6E00", results: "6300", kind: ErrStatus},
		"a warning with its data": {script: "00A4040001A000", dialogue: "00A4040001A000>AA6283", results: "AA6283", kind: ErrStatus},
		"a warning without Le":    {script: "00A4040001A0", dialogue: "00A4040001A0>6283", results: "6283", kind: ErrStatus},
		"a warning on T=1": {
			script: "reset 00A4040001A000", dialogue: "CT_ATR>3B800181 00A4040001A000>6283", results: "3B8001810000 6283", kind: ErrStatus},
		"a wrong PIN": {script: "00200000013100", dialogue: "00200000013100>63C2", results: "63C2", kind: ErrStatus},
		"DESFire frames": {
			script: "903D0000010100 90AF000000", dialogue: "903D0000010100>91AF 90AF000000>AA9100", results: "91AF AA9100", policy: Policy{StopOnError: true}},
		"a DESFire error": {
			script: "906A000000 reset", dialogue: "906A000000>91AE", results: "91AE", policy: Policy{StopOnError: true}, kind: ErrStatus},
		"NAK after the command ran": {
			script: "00CA000000 reset", dialogue: "00CA000000>6101 00C0000001>NAK10", kind: ErrUnknown, message: "the card ran the command"},

		"6Cxx":            {script: "8030000000", dialogue: "8030000000>6C01 8030000001>AA9000", results: "AA9000"},
		"6Cxx without Le": {script: "80300000", dialogue: "80300000>6C00 8030000000>AA6101 00C0000001>BB9000", results: "AABB9000"},
		"6Cxx only once":  {script: "8030000000", dialogue: "8030000000>6C01 8030000001>6C02", results: "6C02", kind: ErrStatus},
		"6Cxx, same Le":   {script: "8030000001", dialogue: "8030000001>6C01", results: "6C01", kind: ErrStatus},
		"6Cxx after data": {script: "8030000000", dialogue: "8030000000>AA6C01", results: "AA6C01", kind: ErrStatus},
		"6Cxx to a command with data": {
			script: "8032000001FF00", dialogue: "8032000001FF00>6C04", results: "6C04", kind: ErrStatus, message: "wrong Le"},
		"6Cxx to a GET RESPONSE repeats only that": {
			script: "8030000000", dialogue: "8030000000>6102 00C0000002>6C01 00C0000001>6C03", results: "6C03", kind: ErrStatus},
		"6Cxx that the script corrects": {
			script: "8030000000 8030000001", dialogue: "8030000000>6C01 8030000001>AA9000", results: "6C01 AA9000"},
		"raw": {
			script: "8030000000 00CA000000", dialogue: "8030000000>6C01 00CA000000>6101", results: "6C01 6101",
			policy: Policy{Raw: true}, kind: ErrStatus},

		"a bad status goes on": {
			script: "00A40000 00B00000 00CA0000", dialogue: "00A40000>6A82 00B00000>6986 00CA0000>9000", results: "6A82 6986 9000",
			kind: ErrStatus, message: "line 1: status word 6A82: file or application not found"},
		"unless told to stop": {
			script: "00A40000 00B00000", dialogue: "00A40000>6A82", results: "6A82", policy: Policy{StopOnError: true}, kind: ErrStatus},
		"a NAK stops": {
			script: "reset 00200000 reset", dialogue: "CT_ATR>3B00 00200000>NAK21", results: "3B000000", message: "line 2: NAK 0x21: the session ended"},
		"NAK 22":             {script: "00200000 reset", dialogue: "00200000>NAK22", kind: ErrUnknown, message: "may or may not"},
		"NAK of a later day": {script: "00200000 reset", dialogue: "00200000>NAK7F", kind: ErrUnknown, message: "NAK 0x7F"},
		"silence":            {script: "00200000 reset", dialogue: "00200000>", kind: ErrUnknown, message: "no reply within 1m0s"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var commands, answers []string
				for pair := range strings.FieldsSeq(c.dialogue) {
					command, answer, _ := strings.Cut(pair, ">")
					commands, answers = append(commands, command), append(answers, answer)
				}
				o := play(t.Context(), t, strings.ReplaceAll(c.script, " ", "\n"), c.policy, func(n int) string {
					return append(answers, "NAK12")[min(n, len(answers))]
				})
				assert.Equal(t, commands, o.sent)
				assert.Equal(t, c.results, strings.Join(o.results, " "))
				if c.kind == nil && c.message == "" {
					require.NoError(t, o.err)
					return
				}
				require.ErrorContains(t, o.err, c.message)
				for _, kind := range []error{ErrUnknown, ErrStatus} {
					assert.Equal(t, errors.Is(c.kind, kind), errors.Is(o.err, kind), kind)
				}
			})
		})
	}
}

func TestAnEndlessResponseIsCutOff(t *testing.T) {
	for size, commands := range map[int]int{1: 1 + 4096, 255: 258} {
		o := play(t.Context(), t, "00B0000000", Policy{}, func(int) string { return strings.Repeat("AA", size) + "6100" })
		require.ErrorContains(t, o.err, "still offers more")
		assert.Len(t, o.sent, commands)
	}
}

func TestAnInterruptLetsTheCommandFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, interrupt := context.WithCancel(t.Context())
		o := play(ctx, t, "8030000004\n8030000004", Policy{}, func(int) string {
			interrupt()
			time.Sleep(4 * time.Second)
			return "9000"
		})
		assert.Equal(t, []string{"8030000004"}, o.sent)
		assert.Equal(t, []string{"9000"}, o.results)
		require.ErrorIs(t, o.err, ErrInterrupted)
		assert.EqualError(t, o.err, "line 2: interrupted")
	})
}

func TestAnInterruptDoesNotWaitForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, interrupt := context.WithCancel(t.Context())
		start := time.Now()
		o := play(ctx, t, "8030000004", Policy{}, func(int) string { interrupt(); return "" })
		require.ErrorIs(t, o.err, ErrUnknown)
		assert.Equal(t, 5*time.Second, time.Since(start))
	})
}

func TestRunStopsWhenNobodyTakesTheResults(t *testing.T) {
	near, far := net.Pipe()
	go func() {
		in := bufio.NewReader(far)
		_, _ = in.ReadString('\n')
		_, _ = in.ReadString('\n')
		_, _ = far.Write(hextest.Bytes("06 02 3B 00"))
		_ = far.Close()
	}()
	session := NewSession(scard.NewClient(near), "pipe", time.Minute)
	err := session.Run(t.Context(), []script.Step{{Reset: true}, {Reset: true}}, Policy{}, func(Result) error { return io.ErrShortWrite })
	assert.EqualError(t, err, "command 1: short write")
	assert.ErrorContains(t, session.Close(), "releasing the card")
}
