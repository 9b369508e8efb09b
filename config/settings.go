package config

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/pflag"
)

// The keys that are not in the table of settings.
const (
	keyConfig  = "config"  // a flag and a variable, but no key of the file
	keyReaders = "readers" // a key of the file only
)

// scope says what a setting belongs to.
type scope uint8

const (
	wholeProcess scope = iota
	eachReader         // at the top level, it is the default of a readers list
	oneReader          // it cannot be a default
)

type kind uint8

const (
	single kind = iota
	list
	toggle
)

// setting is a flag, a variable and a key of the file.
type setting struct {
	key         string
	scope       scope
	kind        kind
	defaultText string
	usage       string // the word in backquotes is the value's name in --help
	apply       func(*Config, *Reader, value) error
}

var baud = number(50, 4_000_000)

// settings lists every setting, in the order of --help and docs/settings.md.
var settings = []setting{
	{"reader", oneReader, single, "", "the reader, as `DRIVER[:ARGUMENT]`, such as towitoko:/dev/ttyUSB0 (default: the simulator)",
		setter((*Reader).setDriver)},
	{"name", oneReader, single, "default", "the reader's `NAME` in logs and metrics",
		field(parseName, func(r *Reader) *string { return &r.Name })},
	{"slot", oneReader, single, "1", "the card `SLOT` of a reader that has two: 1 or 2",
		field(number(1, 2), func(r *Reader) *int { return &r.Slot })},
	{"max-baud", eachReader, single, "9600", "the highest `RATE` to agree with the reader and the card, up to 115200",
		field(number(9600, 115200), func(r *Reader) *int { return &r.MaxBaud })},
	{"allow-model", eachReader, list, "", "a Towitoko `MODEL` to accept beside the CHIPDRIVE micro (repeatable)",
		func(_ *Config, r *Reader, v value) error {
			models, err := parseList(v, parseModel, func(c rune) bool { return c == ',' })
			slices.Sort(models)
			r.AllowModels = slices.Compact(models)
			return err
		}},
	{"transport", eachReader, single, "", "the `FRAMING` of a GemCore reader: gbp or tlp224 (default: gbp)",
		field(optional(oneOf("", TransportGBP, TransportTLP224)), func(r *Reader) *Transport { return &r.Transport })},
	{"voltage", eachReader, single, "", "the card's supply in `VOLTS` on a GemCore or TDA8006: 5, 3 or auto (default: 5)",
		field(optional(oneOf("v", Voltage5, Voltage3, VoltageAuto)), func(r *Reader) *Voltage { return &r.Voltage })},
	{"clock", eachReader, single, "", "the card's clock in `MHZ` on a TDA8006: 1.84, 3.68 or 7.37 (default: 3.68)",
		field(optional(oneOf("mhz", Clock184, Clock368, Clock737)), func(r *Reader) *Clock { return &r.Clock })},
	{"card-type", oneReader, single, "", "take the card for a memory card of this `TYPE`, such as sle4442 or 24c16 (default: detected)",
		field(parseCardType, func(r *Reader) *CardType { return &r.CardType })},
	{"raw-commands", oneReader, toggle, "false", "let clients send a GemCore reader's own card commands, which can destroy a card",
		field(parseBool, func(r *Reader) *bool { return &r.RawCommands })},
	{"memory-dialect", oneReader, single, "", "the `MAKER` whose memory card commands a PC/SC reader takes: acs or omnikey (default: by its name)",
		field(optional(oneOf("", DialectACS, DialectOmnikey)), func(r *Reader) *MemoryDialect { return &r.MemoryDialect })},
	{"card-switch", oneReader, single, "", "the `ACTION` of a parallel-port reader's switch when a card goes in: opens or closes (default: opens)",
		field(optional(oneOf("", SwitchOpens, SwitchCloses)), func(r *Reader) *CardSwitch { return &r.CardSwitch })},

	{"listen", oneReader, list, "127.0.0.1:9100", "take S-CARD lines on `HOST:PORT` (repeatable; empty for no TCP)",
		listField(parseAddress, func(r *Reader) *[]Address { return &r.Listen })},
	{"serial", oneReader, single, "", "take S-CARD lines from this serial `DEVICE`",
		field(parseText, func(r *Reader) *string { return &r.Serial.Device })},
	{"serial-baud", eachReader, single, "9600", "the `RATE` of --serial",
		field(baud, func(r *Reader) *int { return &r.Serial.Mode.BaudRate })},
	{"serial-framing", eachReader, single, "8N1", "the `FRAMING` of --serial: data bits, parity, stop bits",
		setter(func(r *Reader, text string) error { return r.Serial.setFraming(text) })},
	{"allow", eachReader, list, "", "a network (`CIDR`) or address that may connect (repeatable; default: loopback)",
		listField(parsePrefix, func(r *Reader) *[]netip.Prefix { return &r.Allow })},
	{"tls-cert", eachReader, single, "", "serve TLS with the certificate chain in this PEM `FILE`",
		pathField(func(r *Reader) *string { return &r.TLS.CertFile })},
	{"tls-key", eachReader, single, "", "the PEM `FILE` with the key of --tls-cert",
		pathField(func(r *Reader) *string { return &r.TLS.KeyFile })},
	{"tls-client-ca", eachReader, single, "", "require client certificates from a CA in this PEM `FILE`",
		pathField(func(r *Reader) *string { return &r.TLS.ClientCAFile })},

	{"busy-timeout", eachReader, single, "3s", "the `TIME` that a client waits for a card that another holds",
		field(parseDuration, func(r *Reader) *time.Duration { return &r.BusyTimeout })},
	{"idle-timeout", eachReader, single, "30s", "the `TIME` that a silent client keeps the card from one that waits",
		field(parseDuration, func(r *Reader) *time.Duration { return &r.IdleTimeout })},
	{"command-timeout", eachReader, single, "1m", "the `TIME` that a card may take over one command",
		field(parseDuration, func(r *Reader) *time.Duration { return &r.CommandTimeout })},
	{"resume-timeout", eachReader, single, "10m", "the `TIME` in which a client that hung up can carry on its session (0s: never)",
		field(parseDurationOrZero, func(r *Reader) *time.Duration { return &r.ResumeTimeout })},
	{"require-atr", eachReader, toggle, "false", "let only CT_ATR start a session; CT_DATA outside one gets NAK 21",
		field(parseBool, func(r *Reader) *bool { return &r.RequireATR })},

	{"printer", oneReader, single, "", "pass print jobs to this `PRINTER`: HOST:PORT, a serial or USB device, or queue:NAME",
		setter(func(r *Reader, text string) error { return r.Printer.set(text) })},
	{"printer-baud", eachReader, single, "9600", "the `RATE` of a serial printer",
		field(baud, func(r *Reader) *int { return &r.Printer.Serial.Mode.BaudRate })},
	{"printer-framing", eachReader, single, "8N1", "the `FRAMING` of a serial printer",
		setter(func(r *Reader, text string) error { return r.Printer.Serial.setFraming(text) })},
	{"printer-flow", eachReader, single, "none", "the `FLOW` control of a serial printer: none, xonxoff or rtscts",
		field(oneOf("", FlowNone, FlowXonXoff, FlowRTSCTS), func(r *Reader) *Flow { return &r.Printer.Flow })},
	{"printer-retry", eachReader, single, "10m", "the `TIME` that a job is kept for a printer that is down (0s: not at all)",
		field(parseDurationOrZero, func(r *Reader) *time.Duration { return &r.PrinterRetry })},
	{"appl-name", eachReader, single, "CSCARDGW", "the `NAME` that answers getvar \"appl.name\" (empty: ask the printer)",
		field(parseApplName, func(r *Reader) *string { return &r.ApplName })},

	{"metrics-listen", wholeProcess, single, "127.0.0.1:9101", "serve metrics, health checks and the status page on `HOST:PORT` (empty: off)",
		processField(optional(parseAddress), func(c *Config) *Address { return &c.MetricsListen })},
	{"discovery-listen", wholeProcess, single, "", "answer apps that search for a Zebra printer on this UDP `HOST:PORT`, usually :4201",
		processField(optional(parseAddress), func(c *Config) *Address { return &c.DiscoveryListen })},
	{"max-connections", wholeProcess, single, "256", "the `NUMBER` of client connections that may be open, over all readers",
		processField(number(1, math.MaxUint16), func(c *Config) *int { return &c.MaxConnections })},
	{"spool-dir", wholeProcess, single, "", "keep print jobs that have to wait in this `FOLDER`, through a restart",
		func(c *Config, _ *Reader, v value) error { return storePath(v, parseNewFolder, &c.SpoolDir) }},
	{"log-level", wholeProcess, single, "info", "the lowest `LEVEL` to log: debug, info, warn or error",
		processField(parseLevel, func(c *Config) *slog.Level { return &c.LogLevel })},
	{"log-format", wholeProcess, single, "text", "the `FORMAT` of log lines: text or json",
		processField(oneOf("", LogText, LogJSON), func(c *Config) *LogFormat { return &c.LogFormat })},
	{"log-card-data", wholeProcess, toggle, "false", "show APDU data in traces; PIN commands stay masked",
		processField(parseBool, func(c *Config) *bool { return &c.LogCardData })},
}

// AddFlags adds --config and a flag for each setting. [Load] checks the values.
func AddFlags(flags *pflag.FlagSet) {
	flags.String(keyConfig, "", "read settings from this YAML `FILE`")
	for _, s := range settings {
		switch s.kind {
		case single:
			flags.String(s.key, s.defaultText, s.usage)
		case list:
			flags.StringArray(s.key, strings.Fields(s.defaultText), s.usage)
		case toggle:
			flags.Bool(s.key, false, s.usage)
		}
	}
}

func findSetting(key string) (setting, bool) {
	i := slices.IndexFunc(settings, func(s setting) bool { return s.key == key })
	if i < 0 {
		return setting{}, false
	}
	return settings[i], true
}

// value is a setting as it was written.
type value struct {
	texts   []string // several only from a repeated flag or a YAML list
	origin  string   // such as "--listen", "SCARDGW_LISTEN" or "gw.yaml:3: listen"
	dir     string   // the file's folder, if it came from the file
	isGiven bool     // false for a default
}

// use passes a single value to f, and names the value in f's error.
func (v value) use(f func(text string) error) error {
	if len(v.texts) > 1 {
		return errors.New("expected one value, not a list")
	}
	text := strings.TrimSpace(strings.Join(v.texts, ""))
	if err := f(text); err != nil {
		return fmt.Errorf("bad value %.200q: %w", text, err)
	}
	return nil
}

func store[T any](v value, parse parser[T], to *T) error {
	return v.use(func(text string) (err error) {
		*to, err = parse(text)
		return err
	})
}

func parseList[T any](v value, parse parser[T], separator func(rune) bool) ([]T, error) {
	var items []T
	for text := range strings.FieldsFuncSeq(strings.Join(v.texts, ","), separator) {
		if strings.TrimSpace(text) == "" {
			continue
		}
		var item T
		if err := store(value{texts: []string{text}}, parse, &item); err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, nil
}

func setter(set func(*Reader, string) error) func(*Config, *Reader, value) error {
	return func(_ *Config, r *Reader, v value) error {
		return v.use(func(text string) error { return set(r, text) })
	}
}

func field[T any](parse parser[T], of func(*Reader) *T) func(*Config, *Reader, value) error {
	return func(_ *Config, r *Reader, v value) error { return store(v, parse, of(r)) }
}

func processField[T any](parse parser[T], of func(*Config) *T) func(*Config, *Reader, value) error {
	return func(c *Config, _ *Reader, v value) error { return store(v, parse, of(c)) }
}

// listField takes items that stand apart, or are joined by commas or spaces.
func listField[T any](parse parser[T], of func(*Reader) *[]T) func(*Config, *Reader, value) error {
	return func(_ *Config, r *Reader, v value) (err error) {
		*of(r), err = parseList(v, parse, func(c rune) bool { return c == ',' || unicode.IsSpace(c) })
		return err
	}
}

func pathField(of func(*Reader) *string) func(*Config, *Reader, value) error {
	return func(_ *Config, r *Reader, v value) error { return storePath(v, parseText, of(r)) }
}

// storePath reads a relative path in the file as relative to that file.
func storePath(v value, parse parser[string], path *string) error {
	err := store(v, parse, path)
	if *path != "" && v.dir != "" && !filepath.IsAbs(*path) {
		*path = filepath.Join(v.dir, *path)
	}
	return err
}
