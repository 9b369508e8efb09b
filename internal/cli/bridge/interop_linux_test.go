//go:build interop

package bridge

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/cli/dump"
	"scardgw/internal/sim"
	simcard "scardgw/internal/sim/card"
	"scardgw/internal/sim/chip"
	simdrive "scardgw/internal/sim/chipdrive"
	"scardgw/internal/testutil/hextest"
	"scardgw/internal/testutil/pcscd"
	"scardgw/internal/testutil/program"
)

const frontReader = "Virtual PCD 00 00"

var t1ATR = hextest.Bytes("3B 80 81 31 FE 45 8B")

// chain is a card's way to PC/SC programs: a gateway, the bridge and pcscd.
type chain struct {
	t         *testing.T
	scardgw   program.Program
	gateway   program.Gateway
	bridge    *program.Process
	stopPCSCD func() string
}

func newChain(t *testing.T, path string, opts pcscd.Options) *chain {
	conf := filepath.Join(t.TempDir(), "opensc.conf")
	require.NoError(t, os.WriteFile(conf, fmt.Appendf(nil, "app default { ignored_readers = %q; }\n", pcscd.BackReader), 0o600))
	t.Setenv("OPENSC_CONF", conf)
	t.Setenv("HOME", t.TempDir()) // OpenSC must not take certificates from a cache
	return &chain{t: t, scardgw: program.Program{Path: path}, stopPCSCD: pcscd.Start(t, opts)}
}

// join starts the gateway and the bridge, and waits until pcscd has the card.
func (c *chain) join(reader string) {
	c.gateway = c.scardgw.Serve(c.t, "--reader", reader)
	c.bridge = c.scardgw.Start(c.t, "bridge", "--addr", c.gateway.Addr)
	c.awaitCard(true)
}

// joinCHIPDRIVE is join for a card in a simulated CHIPDRIVE.
func (c *chain) joinCHIPDRIVE(card sim.Card) *sim.Line {
	line := sim.NewLine(simdrive.New(simdrive.Config{}), sim.Options{})
	line.Insert(0, card)
	pty, err := sim.ServePTY(line, "")
	require.NoError(c.t, err)
	c.t.Cleanup(func() { _ = pty.Close() })
	c.join("towitoko:" + pty.Device())
	return line
}

func (c *chain) awaitCard(isIn bool) {
	c.t.Helper()
	present := regexp.MustCompile(frontReader + `.*\n.*\n.*Card inserted`)
	pcscd.Await(c.t, isIn, func() bool {
		// Unlike OpenSC's list of readers, this leaves the card off.
		readers, _ := exec.Command("pcsc_scan", "-c", "-n").Output()
		return present.Match(readers)
	})
}

// scriptor runs commands in pcsc-tools' scriptor, and returns what it printed.
func (c *chain) scriptor(commands ...string) string {
	cmd := exec.Command("scriptor", "-r", frontReader)
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	return program.Output(c.t, cmd)
}

func TestOpenSCThroughTheBridge(t *testing.T) {
	path, inside := pcscd.Isolate(t)
	if !inside {
		return
	}
	keyStore := newKeyStore(t)
	t.Run("T=0", func(t *testing.T) {
		card := startCAC(t, keyStore)
		newChain(t, path, pcscd.Options{}).joinCHIPDRIVE(card.onContacts(card.Reset()))
		useWithOpenSC(t, keyStore)
	})
	t.Run("T=1 with damaged blocks", func(t *testing.T) {
		line := newChain(t, path, pcscd.Options{}).joinCHIPDRIVE(startCAC(t, keyStore).onContacts(t1ATR))
		var blocks, damaged atomic.Int32
		line.SetMishaps(func(_ sim.Direction, message []byte) sim.Mishap {
			// Shorter messages may be the reader's own, or the ATR.
			if len(message) < 16 || blocks.Add(1)%7 != 0 {
				return sim.Mishap{}
			}
			return sim.Mishap{Kind: sim.Corrupt, At: len(message) - 2, Bit: uint8(damaged.Add(1))}
		})
		useWithOpenSC(t, keyStore)
		assert.Greater(t, damaged.Load(), int32(20))
	})
	t.Run("pcsc", func(t *testing.T) {
		c := newChain(t, path, pcscd.Options{WithBack: true})
		pcscd.InsertBack(t, startCAC(t, keyStore))
		c.join("pcsc:" + pcscd.BackReader + " 00 00")
		useWithOpenSC(t, keyStore)
	})
}

func useWithOpenSC(t *testing.T, keyStore string) {
	assert.Contains(t, tool(t, "opensc-tool", "-r", "0", "-n"), "Common Access Card")
	t.Chdir(t.TempDir())
	base64Only := regexp.MustCompile(`\s+`)
	for n := 1; n <= certificates; n++ {
		id := fmt.Sprintf("%04d", n)
		tool(t, "pkcs15-tool", "--reader", "0", "--read-certificate", id, "-o", id)
		read, err := os.ReadFile(id)
		require.NoError(t, err)
		stored := tool(t, "certutil", "-L", "-d", "sql:"+keyStore, "-n", fmt.Sprint("cert", n), "-a")
		assert.Equal(t, base64Only.ReplaceAllString(stored, ""), base64Only.ReplaceAllString(string(read), ""))
	}
	require.NoError(t, os.WriteFile("message", []byte("signed through the bridge"), 0o600))
	tool(t, "pkcs11-tool", "--slot", "0", "--pin", "1234", "--sign", "--id", "0001", "-m", "SHA256-RSA-PKCS", "-i", "message", "-o", "signature")
	tool(t, "openssl", "x509", "-in", "0001", "-pubkey", "-noout", "-out", "key")
	assert.Equal(t, "Verified OK", tool(t, "openssl", "dgst", "-sha256", "-verify", "key", "-signature", "signature", "message"))

	// The card has no random numbers to give, with or without a gateway.
	report, _ := exec.Command("pkcs11-tool", "--slot", "0", "--test", "--login", "--pin", "1234").CombinedOutput()
	assert.Equal(t, 31, strings.Count(string(report), "OK"), "%s", report)
	assert.Regexp(t, `(?s)ERR: C_GenerateRandom.*\n1 errors`, string(report))
}

func TestLongReadsThroughTheBridge(t *testing.T) {
	path, inside := pcscd.Isolate(t)
	if !inside {
		return
	}
	file := chip.Pattern(4096)
	readFile := func(apdu []byte) []byte {
		n := len(file) // under T=0, where the card does not learn the length that is wanted
		if len(apdu) == 7 {
			n = int(apdu[5])<<8 | int(apdu[6])
		} else if apdu[3] == 0 {
			n = 256
		}
		return append(file[:n:n], 0x90, 0x00)
	}
	for name, atr := range map[string][]byte{"T=0": simcard.PlainT0ATR(), "T=1": simcard.ZebraATR()} {
		t.Run(name, func(t *testing.T) {
			c := newChain(t, path, pcscd.Options{})
			c.joinCHIPDRIVE(simcard.New(simcard.Config{ATR: atr, App: readFile}))
			for apdu, n := range map[string]int{"00B0000000": 256, "00B000010003E8": 1000, "00B00001001000": 4096} {
				_, answer, _ := strings.Cut(c.scriptor(apdu), "\n< ")
				answer, _, _ = strings.Cut(answer, ":")
				response := hextest.Bytes(strings.Join(strings.Fields(answer), ""))
				assert.Equal(t, file[:n], response[:len(response)-2], apdu)
			}
		})
	}
	// What the tools print of a whole card is a dump, too.
	t.Run("memory card", func(t *testing.T) {
		c := newChain(t, path, pcscd.Options{})
		c.joinCHIPDRIVE(chip.NewSLE4442())
		assert.Equal(t, "3b:04:a2:13:10:91", tool(t, "opensc-tool", "-r", "0", "-a"))
		for _, printed := range []string{
			c.scriptor("FF A4 00 00 01 06", "FF B0 00 00 00"),
			tool(t, "opensc-tool", "-r", "0", "-c", "default", "-s", "FFB0000080", "-s", "FFB0008080"),
		} {
			saved, err := dump.Load(strings.NewReader(printed), false)
			require.NoError(t, err, printed)
			assert.Equal(t, chip.NewSLE4442().Memory, saved.Memory)
		}
	})
}

// oathApp is enough of a YubiKey's OATH application to list its accounts. It gives
// the list in parts of a size, and only its own instruction A5 fetches the next.
func oathApp(accounts []string, partSize int) func(apdu []byte) []byte {
	var rest []byte
	return func(apdu []byte) []byte {
		switch {
		case apdu[1] == 0xA4 && bytes.Contains(apdu, hextest.Bytes("A0000005272101")):
			return hextest.Bytes("79 03 030303 71 08 0102030405060708 9000")
		case apdu[1] == 0xA4:
			return hextest.Bytes("6A82")
		case apdu[1] == 0xA1:
			rest = nil
			for _, name := range accounts {
				rest = append(append(rest, 0x72, byte(1+len(name)), 0x21), name...)
			}
		case apdu[1] != 0xA5:
			rest = nil
			return hextest.Bytes("6D00")
		}
		part := bytes.Clone(rest[:min(partSize, len(rest))])
		rest = rest[len(part):]
		if len(rest) > 0 {
			return append(part, 0x61, byte(min(len(rest), 0xFF)))
		}
		return append(part, 0x90, 0x00)
	}
}

func TestYkmanThroughTheBridge(t *testing.T) {
	path, inside := pcscd.Isolate(t)
	if !inside {
		return
	}
	var accounts []string
	for n := range 30 {
		accounts = append(accounts, fmt.Sprintf("shop%02d:till@example.org", n))
	}
	for _, partSize := range []int{255, 256} {
		t.Run(fmt.Sprint(partSize), func(t *testing.T) {
			c := newChain(t, path, pcscd.Options{})
			c.scardgw.Env = []string{"SCARDGW_REQUIRE_ATR=true"}
			c.joinCHIPDRIVE(simcard.New(simcard.Config{ATR: t1ATR, App: oathApp(accounts, partSize)}))
			assert.Equal(t, accounts, strings.Fields(tool(t, "ykman", "--reader", frontReader, "oath", "accounts", "list")))
		})
	}
}

// holder is a PC/SC program that keeps one handle. It prints the status word or
// the error of each command.
const holder = `use Chipcard::PCSC; use Chipcard::PCSC::Card; $| = 1;
$card = Chipcard::PCSC::Card->new(Chipcard::PCSC->new, $ARGV[0], $Chipcard::PCSC::SCARD_SHARE_SHARED) or die;
while (<STDIN>) {
	$response = $card->Transmit([unpack "C*", pack "H*", s/\s//gr]);
	print $response ? uc unpack("H*", pack "C*", @$response) : $Chipcard::PCSC::errno, "\n";
}`

func (c *chain) hold() (send func(apdu string) string) {
	cmd := exec.CommandContext(c.t.Context(), "perl", "-e", holder, frontReader)
	in, err := cmd.StdinPipe()
	require.NoError(c.t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(c.t, err)
	require.NoError(c.t, cmd.Start())
	answers := bufio.NewReader(out)
	return func(apdu string) string {
		if apdu == "" {
			require.NoError(c.t, in.Close())
			require.NoError(c.t, cmd.Wait())
			return ""
		}
		_, _ = fmt.Fprintln(in, apdu)
		answer, err := answers.ReadString('\n')
		require.NoError(c.t, err)
		return strings.TrimSpace(answer)
	}
}

func TestLifeOfABridgedCard(t *testing.T) {
	path, inside := pcscd.Isolate(t)
	if !inside {
		return
	}
	const write = "00D600000141"
	var writes atomic.Int32
	newCard := func() sim.Card {
		return simcard.New(simcard.Config{ATR: t1ATR, Ran: func(apdu, _ []byte) {
			if apdu[1] == 0xD6 {
				writes.Add(1)
			}
		}})
	}
	c := newChain(t, path, pcscd.Options{})
	line := c.joinCHIPDRIVE(newCard())

	// A swap for a card with the same ATR ends the program's handle.
	send := c.hold()
	require.Equal(t, "9000", send(verify))
	require.Equal(t, "9000", send(write))
	line.Insert(0, nil)
	line.Insert(0, newCard())
	assert.NotEqual(t, "9000", send(write))
	c.bridge.Await(2, "card inserted")
	c.awaitCard(true)
	assert.Contains(t, send(write), "removed")
	assert.EqualValues(t, 1, writes.Load())
	send("")

	// When the last program has left, others get the card, and not its PIN.
	assert.Contains(t, c.scriptor(verify), "< 90 00")
	pcscd.Await(t, true, func() bool {
		output, _ := c.scardgw.Run(t, "send", "--addr", c.gateway.Addr, write)
		require.NotContains(t, output, "< 9000")
		return strings.Contains(output, "< 6982")
	})

	// A card that is pulled while it is off is missed without a command.
	line.Insert(0, nil)
	c.awaitCard(false)
	line.Insert(0, newCard())
	c.awaitCard(true)

	// Either side may start again.
	c.stopPCSCD()
	pcscd.Start(t, pcscd.Options{})
	c.awaitCard(true)
	c.gateway.Stop(os.Interrupt)
	c.awaitCard(false)
	c.scardgw.ServeWith(t, "--listen", c.gateway.Addr)
	c.awaitCard(true)
	assert.Contains(t, c.scriptor("8010000008"), "C9 1C 92 AA")

	assert.Zero(t, c.bridge.Stop(os.Interrupt))
	assert.NotContains(t, c.bridge.Log(), "31323334")
}
