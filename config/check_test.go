package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/config"
)

// two lists the readers a and b, on lines 2 and 3, with further keys.
func two(a, b string) input {
	return file(fmt.Sprintf("readers:\n- {name: a, listen: '127.0.0.1:0', %s}\n- {name: b, listen: '127.0.0.1:0', %s}\n", a, b))
}

func TestListenerBeyondLoopbackNeedsAnAccessRule(t *testing.T) {
	cases := map[string]refusal{
		"in a list": {file("readers:\n- reader: sim\n  listen: :9100"), `gw.yaml:3: listen: :9100 is not a loopback address, so say who may use the card: add "allow: `},
		"second":    {args("--reader=sim --listen=127.0.0.1:1 --listen=:2"), ":2 is not a loopback address"},
		"TLS alone": {args("--reader=sim --listen=:9100 --tls-cert=c --tls-key=k"), "add --allow"},
		"client CA": {args("--reader=sim --listen=:9100 --tls-cert=c --tls-key=k --tls-client-ca=ca"), ""},
		"metrics":   {args("--metrics-listen=:9101"), ""},
	}
	for _, host := range []string{"", "0.0.0.0", "[::]", "[::ffff:0.0.0.0]", "192.0.2.1", "[2001:db8::1]", "gw.example", "localhost.example"} {
		listen := " --listen=" + host + ":9100"
		cases["open "+host] = refusal{args("--reader=sim" + listen), "add --allow 192.168.1.0/24"}
		cases["allowed "+host] = refusal{args("--reader=sim --allow=10.0.0.0/8" + listen), ""}
		cases["unasked "+host] = refusal{args("--allow=10.0.0.0/8" + listen), "add --reader DRIVER:DEVICE, or --reader sim"}
	}
	for _, host := range []string{"127.0.0.1", "127.8.9.10", "[::1]", "[::ffff:127.0.0.1]", "localhost", "LOCALHOST."} {
		cases["loopback "+host] = refusal{args("--listen=" + host + ":9100"), ""}
	}
	run(t, cases)
}

func TestOneReader(t *testing.T) {
	run(t, map[string]refusal{
		"unasked sim on serial": {args("--serial=COM1"), "--serial: no reader is configured, and the simulator is not served on a serial port"},
		"unasked sim in a list": {two("reader: sim", "serial: COM1"), `add "reader: DRIVER:DEVICE", or "reader: sim"`},
		"sim on serial":         {args("--serial=COM1 --reader=sim"), ""},
		"no way in":             {args("--listen="), "--listen: no client could reach the reader"},
		"no key":                {args("--tls-cert=c"), "add --tls-key FILE"},
		"no certificate":        {args("--tls-key=k"), "add --tls-cert FILE"},
		"CA without TLS":        {args("--tls-client-ca=ca"), "client certificates need TLS"},
	})
}

func TestKeysOfOneReaderBesideAList(t *testing.T) {
	const list = "readers:\n- name: a\n"
	cases := map[string]refusal{
		"variable": {input{env: map[string]string{"SCARDGW_READER": "sim"}, file: list}, "SCARDGW_READER: it belongs to one reader"},
	}
	for key, value := range map[string]string{
		"name": "default", "reader": "sim", "slot": "1", "listen": "127.0.0.1:9100", "serial": "COM1", "printer": "COM2",
	} {
		cases["flag "+key] = refusal{input{args: []string{"--" + key, value}, file: list}, "--" + key + ": it belongs to one reader"}
		cases["key "+key] = refusal{file(list + key + ": " + value), "gw.yaml:3: " + key + ": it belongs to one reader"}
	}
	run(t, cases)
}

func TestNamesAndListenersAreUnique(t *testing.T) {
	listen := func(addresses string) input { return args("--reader=sim --allow=::/0 --listen=" + addresses) }
	run(t, map[string]refusal{
		"name":            {file("readers:\n- name: a\n- name: A"), `gw.yaml:3: name: "A" is also the name of the reader at gw.yaml:2`},
		"default name":    {file("readers:\n- reader: sim\n- reader: sim"), `gw.yaml:3: the default name: "default" is also`},
		"default listen":  {file("readers:\n- name: a\n- name: b"), "gw.yaml:3: the default listen: 127.0.0.1:9100 is taken by 127.0.0.1:9100 (gw.yaml:2: the default listen)"},
		"metrics":         {listen(":9101"), "--listen: :9101 is taken by 127.0.0.1:9101 (the default --metrics-listen)"},
		"two spellings":   {listen("localhost:1,127.0.0.1:1"), "is taken"},
		"wildcard":        {listen("0.0.0.0:1,[::1]:1"), "is taken"},
		"other host":      {listen("127.0.0.1:1,[::1]:1"), ""},
		"port 0":          {listen(":0,:0"), ""},
		"printer loop":    {args("--printer=localhost:9100"), "--printer: 127.0.0.1:9100 is the gateway's own listener"},
		"wildcard loop":   {args("--reader=sim --allow=::/0 --listen=:9100 --printer=[::1]:9100"), "own listener"},
		"printer at 9100": {args("--reader=sim --allow=::/0 --listen=:9100 --printer=192.0.2.1:9100"), ""},
	})
}

func TestSharedDevices(t *testing.T) {
	const first, second = "reader: 'gemcore:/dev/x'", "reader: 'gemcore:/dev/x', slot: 2"
	run(t, map[string]refusal{
		"two slots":           {two(first, second+", busy-timeout: 1s"), ""},
		"two simulators":      {two("reader: sim", "reader: sim"), ""},
		"two simulated ports": {two("reader: parport:sim:kvk", "reader: parport:sim:kvk"), ""},
		"one parallel port":   {two("reader: parport:/dev/x", "reader: parport:/dev/x"), "already in use"},
		"one slot twice":      {two(first, first), "gw.yaml:3: reader: slot 1 of /dev/x is already in use (gw.yaml:2: reader)"},
		"COM spellings":       {two("reader: 'gemcore:com3'", `reader: 'gemcore:\\.\COM3'`), "already in use"},
		"no argument":         {two("reader: pcsc", "reader: 'pcsc:'"), "slot 1 of pcsc is already in use"},
		"two arguments":       {two("reader: 'pcsc:A'", "reader: 'pcsc:B'"), ""},
		"other driver":        {two("reader: 'tda8006:/dev/x'", second), `"a" and "b" share /dev/x, so their reader must be the same`},
		"other spelling":      {two("reader: 'gemcore:/dev/./x'", second), "their reader must be the same"},
		"other rate":          {two(first+", max-baud: 19200", second), "their max-baud must be the same (gw.yaml:2: max-baud)"},
		"other transport":     {two(first, second+", transport: tlp224"), "their transport must be the same"},
		"other voltage":       {two(first, second+", voltage: 3"), "their voltage must be the same"},
		"other clock":         {two(first, second+", clock: 1.84"), "their clock must be the same"},
		"other models":        {two(first, second+", allow-model: twin"), "their allow-model must be the same"},
		"models reordered":    {two(first+", allow-model: [a, b]", second+", allow-model: [B, A]"), ""},
		"reader and serial":   {args("--reader=towitoko:COM1 --serial=com1"), "--serial: com1 is already in use (--reader)"},
		"serial and printer":  {args("--reader=sim --serial=/dev/x --printer=/dev/x"), "--printer: /dev/x is already in use (--serial)"},
		"printer and reader":  {two("printer: /dev/x", first), "already in use (gw.yaml:2: printer)"},
		"serial twice":        {two("reader: sim, serial: COM1", "reader: sim, serial: COM1"), "COM1 is already in use"},
		"printer spelling":    {two("printer: COM1", "printer: com1"), "their printer must be the same"},
		"printer rate":        {two("printer: COM1", "printer: COM1, printer-baud: 300"), "their printer-baud must be the same"},
		"printer flow":        {two("printer: COM1", "printer: COM1, printer-flow: rtscts"), "their printer-flow must be the same"},
		"printer framing":     {two("printer: COM1", "printer: COM1, printer-framing: 7E1"), "their printer-framing must be the same"},
	})
}

func TestAPrintQueueIsToldFromAHost(t *testing.T) {
	for text, want := range map[string]config.Printer{
		"queue:Labels":       {Queue: "Labels"},
		`Queue:\\host\Zebra`: {Queue: `\\host\Zebra`},
		"queue:9100":         {Address: "queue:9100"},
	} {
		assert.Equal(t, want, args("--printer=" + text).must(t).Readers[0].Printer, text)
	}
	_, err := args("--printer=queue:").load(t)
	assert.ErrorContains(t, err, "a queue needs its name")
}

func TestSharedPrintersAreEqual(t *testing.T) {
	for _, in := range []input{two("printer: COM1", "printer: COM1"), two("printer: 'Zebra:9100'", "printer: 'zebra:9100', printer-baud: 300")} {
		readers := in.must(t).Readers
		assert.NotZero(t, readers[0].Printer)
		assert.True(t, readers[0].Printer == readers[1].Printer)
	}
}

func TestALinkIsItsTargetButKeepsItsPath(t *testing.T) {
	dir := t.TempDir()
	target, link := filepath.Join(dir, "ttyUSB0"), filepath.Join(dir, "by-id")
	require.NoError(t, os.WriteFile(target, nil, 0o600))
	if err := os.Symlink(target, link); err != nil {
		t.Skipf("no symbolic links here: %v", err)
	}
	in := input{args: []string{"--reader", "towitoko:" + link}}
	assert.Equal(t, link, in.must(t).Readers[0].Argument)
	in.args = append(in.args, "--serial", target)
	_, err := in.load(t)
	assert.ErrorContains(t, err, "already in use")
}

func TestSerialPortsKeepTheirDescriptors(t *testing.T) {
	// 64 spare, 2 listeners, 2 devices of 4, and a printer leave 948.
	const station = "--reader=towitoko:COM1 --serial=COM2 --printer=zebra:9100 --max-connections="
	many := func(n int) input {
		text := "readers:\n"
		for i := range n {
			text += fmt.Sprintf("- {name: r%d, reader: 'towitoko:COM%[1]d', listen: '127.0.0.1:0'}\n", i)
		}
		return file(text)
	}
	slots := two("reader: 'gemcore:COM1'", "reader: 'gemcore:COM1', slot: 2")
	slots.args = []string{"--max-connections=953"}
	run(t, map[string]refusal{
		"fits":           {args(station + "948"), ""},
		"one too many":   {args(station + "949"), "--max-connections: 949 connections and 75 other descriptors do not fit below 1024, which serial ports need; use 948 or fewer"},
		"serial printer": {args("--printer=COM1 --max-connections=1000"), "do not fit"},
		"slots share":    {slots, "use 952 or fewer"},
		"simulator":      {args("--max-connections=5000"), ""},
		"no serial port": {args("--reader=pcsc:ACS --max-connections=5000"), ""},
		"64 readers":     {many(64), ""},
		"200 readers":    {many(200), "several gateways"},
	})
}
