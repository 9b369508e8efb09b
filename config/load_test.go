package config_test

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.bug.st/serial"

	"scardgw/config"
	"scardgw/engine"
)

func TestDefaults(t *testing.T) {
	assert.Equal(t, config.Config{
		MetricsListen: "127.0.0.1:9101", MaxConnections: 256, LogLevel: slog.LevelInfo, LogFormat: config.LogText,
		Readers: []config.Reader{{
			Name: "default", Driver: "sim", Defaulted: true, Slot: 1, MaxBaud: 9600,
			Listen:      []config.Address{"127.0.0.1:9100"},
			Serial:      config.SerialPort{Mode: serial.Mode{BaudRate: 9600, DataBits: 8}},
			BusyTimeout: engine.DefaultBusyTimeout, IdleTimeout: engine.DefaultIdleTimeout, CommandTimeout: engine.DefaultCommandTimeout,
			ResumeTimeout: 10 * time.Minute, PrinterRetry: 10 * time.Minute,
			ApplName: "CSCARDGW",
		}},
	}, input{}.must(t))
}

func TestEverySettingFromEverySource(t *testing.T) {
	values := map[string]string{
		"reader": "GemCore:/dev/serial/by-path/pci-0:1.0", "name": "007", "slot": "2", "max-baud": "38400",
		"allow-model": "Twin, extern II,twin", "transport": "TLP224", "voltage": "3V", "clock": "7,37 MHz",
		"listen": "0.0.0.0:9100 [::1]:6101", "serial": "/dev/Front", "serial-baud": "19200", "serial-framing": "7E2",
		"allow": "10.1.2.3/8,2001:db8::1", "tls-cert": "c.pem", "tls-key": "k.pem", "tls-client-ca": "ca.pem",
		"busy-timeout": "1500ms", "idle-timeout": "2 M", "command-timeout": "1m30s",
		"resume-timeout": "0s", "printer-retry": "0", "card-type": "SLE 4442", "raw-commands": "true", "discovery-listen": ":4201",
		"printer": "COM3", "printer-baud": "115200", "printer-framing": "8-o-1", "printer-flow": "XonXoff", "appl-name": "",
		"metrics-listen": "", "max-connections": "010", "log-level": "Warning", "log-format": "JSON", "log-card-data": "true",
		"memory-dialect": "Omnikey", "card-switch": "Closes", "require-atr": "true", "spool-dir": "spool",
	}
	want := config.Config{
		DiscoveryListen: ":4201", MaxConnections: 10, LogLevel: slog.LevelWarn, LogFormat: config.LogJSON, LogCardData: true, SpoolDir: "spool",
		Readers: []config.Reader{{
			Name: "007", Driver: "gemcore", Argument: "/dev/serial/by-path/pci-0:1.0", Slot: 2, MaxBaud: 38400,
			AllowModels: []string{"extern ii", "twin"}, Transport: config.TransportTLP224, Voltage: config.Voltage3, Clock: config.Clock737,
			Listen: []config.Address{"0.0.0.0:9100", "[::1]:6101"},
			Serial: config.SerialPort{Device: "/dev/Front", Mode: serial.Mode{BaudRate: 19200, DataBits: 7, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}},
			Allow:  []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("2001:db8::1/128")},
			TLS:    config.TLS{CertFile: "c.pem", KeyFile: "k.pem", ClientCAFile: "ca.pem"},

			BusyTimeout: 1500 * time.Millisecond, IdleTimeout: 2 * time.Minute, CommandTimeout: 90 * time.Second,
			CardType: "sle4442", RawCommands: true, MemoryDialect: config.DialectOmnikey, CardSwitch: config.SwitchCloses, RequireATR: true,
			Printer: config.Printer{Serial: config.SerialPort{Device: "COM3", Mode: serial.Mode{BaudRate: 115200, DataBits: 8, Parity: serial.OddParity}}, Flow: config.FlowXonXoff},
		}},
	}
	flags, variables, text := input{}, input{env: map[string]string{}}, input{}
	newFlags().VisitAll(func(f *pflag.Flag) {
		if f.Name == "config" {
			return
		}
		require.Contains(t, values, f.Name)
		flags.args = append(flags.args, "--"+f.Name+"="+values[f.Name])
		variables.env["SCARDGW_"+strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))] = values[f.Name]
		text.file += f.Name + ": " + values[f.Name] + "\n"
	})
	for name, in := range map[string]input{"flags": flags, "variables": variables, "file": text} {
		t.Run(name, func(t *testing.T) { assert.Equal(t, want, in.must(t)) })
	}
}

func TestFlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	cfg := input{
		args: []string{"--busy-timeout=1s", "--listen=127.0.0.1:1", "--listen=127.0.0.1:2", "--log-card-data=false"},
		env: map[string]string{
			"SCARDGW_BUSY_TIMEOUT": "2s", "SCARDGW_IDLE_TIMEOUT": "2s", "SCARDGW_LISTEN": "127.0.0.1:3",
			"SCARDGW_LOG_CARD_DATA": "yes", "SCARDGW_METRICS_LISTEN": "",
		},
		file: "busy-timeout: 3s\nidle-timeout: 3s\ncommand-timeout: 3s\nlisten: [127.0.0.1:4]\nmetrics-listen: 127.0.0.1:5\n",
	}.must(t)
	r := cfg.Readers[0]
	assert.Equal(t, []time.Duration{time.Second, 2 * time.Second, 3 * time.Second}, []time.Duration{r.BusyTimeout, r.IdleTimeout, r.CommandTimeout})
	assert.Equal(t, []config.Address{"127.0.0.1:1", "127.0.0.1:2"}, r.Listen, "a list replaces those below it")
	assert.False(t, cfg.LogCardData)
	assert.Empty(t, cfg.MetricsListen)
}

func TestVariableNamesTheFile(t *testing.T) {
	dir := t.TempDir()
	path, key := filepath.Join(dir, "settings.conf"), filepath.Join(t.TempDir(), "k.pem")
	require.NoError(t, os.WriteFile(path, []byte("tls-cert: tls/c.pem\ntls-key: "+key), 0o600))
	in := input{args: []string{"--tls-client-ca=ca.pem"}, env: map[string]string{"SCARDGW_CONFIG": path}}
	assert.Equal(t, config.TLS{CertFile: filepath.Join(dir, "tls", "c.pem"), KeyFile: key, ClientCAFile: "ca.pem"}, in.must(t).Readers[0].TLS,
		"only a relative path in the file is relative to the file")
}

func TestVariableInLowerCase(t *testing.T) {
	assert.Equal(t, slog.LevelDebug, env("scardgw_log_level", " DEBUG\r").must(t).LogLevel)
}

func TestEmptyListenMeansNoTCP(t *testing.T) {
	for name, in := range map[string]input{
		"flag": args("--listen="), "variable": env("SCARDGW_LISTEN", ""),
		"string": file(`listen: ""`), "null": file("listen:"), "list": file("listen: []"),
	} {
		t.Run(name, func(t *testing.T) {
			in.args = append(in.args, "--reader=sim", "--serial=COM1")
			assert.Empty(t, in.must(t).Readers[0].Listen)
		})
	}
}

func TestAddressesHaveOneSpelling(t *testing.T) {
	r := args("--reader=SIM --listen=LocalHost:01,[0:0::1]:2,[::ffff:127.0.0.2]:3,GW.Example:4 " +
		"--allow=::ffff:10.0.0.1,::ffff:10.1.0.0/112,fe80::1%eth0 --printer=Zebra-1.lan:6101").must(t).Readers[0]
	assert.Equal(t, []config.Address{"127.0.0.1:1", "[::1]:2", "127.0.0.2:3", "gw.example:4"}, r.Listen)
	assert.Equal(t, []netip.Prefix{
		netip.MustParsePrefix("10.0.0.1/32"), netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("fe80::1/128"),
	}, r.Allow)
	assert.Equal(t, config.Printer{Address: "zebra-1.lan:6101"}, r.Printer)
	assert.False(t, r.Defaulted)
}

func TestEntriesInheritTheTopLevel(t *testing.T) {
	readers := input{args: []string{"--busy-timeout=1s"}, file: `
allow: [10.0.0.0/8]
serial-baud: 19200
readers:
  - {name: a, reader: "pcsc:ACS ACR38", listen: ":9100"}
  - name: b
    reader: towitoko:COM4
    listen:
    serial: COM5
    serial-framing: 8E1
    allow: []
    busy-timeout: 2s
`}.must(t).Readers
	require.Len(t, readers, 2)
	a, b := readers[0], readers[1]
	assert.Equal(t, "ACS ACR38", a.Argument)
	assert.False(t, a.Defaulted)
	assert.Equal(t, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}, a.Allow)
	assert.Equal(t, time.Second, a.BusyTimeout)
	assert.Equal(t, serial.NoParity, a.Serial.Mode.Parity)
	assert.Empty(t, b.Allow)
	assert.Equal(t, 2*time.Second, b.BusyTimeout)
	assert.Equal(t, config.SerialPort{Device: "COM5", Mode: serial.Mode{BaudRate: 19200, DataBits: 8, Parity: serial.EvenParity}}, b.Serial)
}

func TestBadValues(t *testing.T) {
	run(t, map[string]refusal{
		"flag":           {args("--slot=3"), `--slot: bad value "3": expected a whole number from 1 to 2`},
		"variable":       {env("SCARDGW_LOG_FORMAT", "xml"), `SCARDGW_LOG_FORMAT: bad value "xml": expected one of [text json]`},
		"file":           {file("\nmax-baud: 4800"), `gw.yaml:2: max-baud: bad value "4800": expected a whole number from 9600 to 115200`},
		"entry":          {file("readers:\n- name: a\n  voltage: 1.8"), `gw.yaml:3: voltage: bad value "1.8"`},
		"no unit":        {file("idle-timeout: 30"), `idle-timeout: bad value "30": a duration needs a unit, as in 30s or 30ms`},
		"zero duration":  {args("--busy-timeout=0"), "1ms or more"},
		"negative":       {args("--command-timeout=-1s"), "1ms or more"},
		"empty level":    {env("SCARDGW_LOG_LEVEL", ""), `SCARDGW_LOG_LEVEL: bad value ""`},
		"toggle":         {file("log-card-data: maybe"), "expected true or false"},
		"no connections": {args("--max-connections=0"), "from 1 to"},
		"bare port":      {args("--listen=9100"), "as in 127.0.0.1:9100"},
		"no port":        {args("--metrics-listen=::1"), "expected HOST:PORT"},
		"large port":     {args("--listen=127.0.0.1:91000"), "up to 65535"},
		"mistyped IP":    {args("--listen=127.0.0.300:9100"), "neither an IP address nor a host name"},
		"list item":      {args("--allow=10.0.0.0/8 --allow=10.0.0.0/33"), `--allow: bad value "10.0.0.0/33"`},
		"framing":        {args("--serial-framing=9N1"), "such as 8N1"},
		"no driver":      {args("--reader=/dev/ttyUSB0"), "expected DRIVER[:ARGUMENT]"},
		"COM, no driver": {args("--reader=COM3"), "expected DRIVER[:ARGUMENT]"},
		"printer host":   {args("--printer=192.168.1.50"), "expected HOST:PORT, such as"},
		"printer URL":    {args("--printer=socket://zebra:9100"), "expected HOST:PORT, such as"},
		"printer port 0": {args("--printer=zebra:0"), "expected HOST:PORT, such as"},
		"printer host 0": {args("--printer=:6101"), "expected HOST:PORT, such as"},
		"empty name":     {args("--name="), "1 to 64 characters"},
		"name control":   {args("--name=a\x1b[2J"), `"a\x1b[2J": expected printable`},
		"name joiner":    {args("--name=می\u200cز"), ""},
		"name encoding":  {args("--name=B\xfcro"), "not UTF-8"},
		"quoted reply":   {args(`--appl-name=C"x`), "without double quotes"},
		"list for one":   {file("name: [a, b]"), "gw.yaml:1: name: expected one value, not a list"},
	})
}

func TestUnknownNames(t *testing.T) {
	run(t, map[string]refusal{
		"key":        {file("name: a\nlistne: x"), `gw.yaml:2: unknown key "listne"; did you mean listen?`},
		"underscore": {file("log_level: info"), "did you mean log-level?"},
		"camel case": {file("busyTimeout: 1s"), "did you mean busy-timeout?"},
		"short":      {file("metrics:\n  listen: x"), "did you mean metrics-listen?"},
		"entry":      {file("readers:\n- namme: a"), `gw.yaml:2: unknown key "namme"; did you mean name?`},
		"nested":     {file("readers:\n- readers: []"), `gw.yaml:2: unknown key "readers"; did you mean reader?`},
		"config":     {file("config: other.yaml"), `unknown key "config"`},
		"variable":   {env("SCARDGW_LOGLEVEL", "debug"), `unknown variable "SCARDGW_LOGLEVEL"; did you mean SCARDGW_LOG_LEVEL?`},
		"readers":    {env("SCARDGW_READERS", "[]"), "only be in the file"},
	})
	_, err := file("colour: red").load(t)
	assert.EqualError(t, err, `gw.yaml:1: unknown key "colour"`)
}

func TestEachMistakeIsReportedOnce(t *testing.T) {
	_, err := input{args: []string{"--log-level=loud"}, file: "busy-timeout: 3\nreaders:\n- slot: 0\n- name: b"}.load(t)
	assert.EqualError(t, err, `gw.yaml:1: busy-timeout: bad value "3": a duration needs a unit, as in 3s or 3ms
--log-level: bad value "loud": expected one of [debug info warn error]
gw.yaml:3: slot: bad value "0": expected a whole number from 1 to 2`)
}

func TestLoadNeedsItsFlags(t *testing.T) {
	_, err := config.Load(pflag.NewFlagSet("bare", pflag.ContinueOnError))
	assert.ErrorContains(t, err, "AddFlags")
}
