// Package config turns flags, SCARDGW_* variables, a YAML file and defaults,
// in that order of precedence, into one validated [Config].
//
// It checks the form of each value and how the values fit together. It opens no
// device and resolves no host name. Whether a driver exists, and takes a setting,
// is checked when the gateway starts.
package config

import (
	"log/slog"
	"net/netip"
	"time"

	"go.bug.st/serial"
)

// Config holds the settings of one process.
type Config struct {
	MetricsListen  Address // empty if the metrics listener is off
	MaxConnections int     // client connections, over all readers
	// DiscoveryListen takes Zebra's discovery requests over UDP. Empty is off.
	DiscoveryListen Address
	LogLevel        slog.Level
	LogFormat       LogFormat
	LogCardData     bool
	SpoolDir        string   // keeps waiting print jobs through a restart; empty is off
	Readers         []Reader // at least one
}

// Reader holds the settings of one card slot and of the ways to reach it.
type Reader struct {
	Name string

	// Driver, in lower case, and Argument are the parts of DRIVER[:ARGUMENT].
	// Readers that share a device have the same Driver and Argument.
	Driver, Argument string
	// Defaulted says that no reader was configured, so Driver is "sim".
	Defaulted bool

	Slot        int // 1 or 2
	MaxBaud     int
	AllowModels []string  // in lower case, sorted
	Transport   Transport // zero leaves the choice to the driver
	Voltage     Voltage   // zero leaves the choice to the driver
	Clock       Clock     // zero leaves the choice to the driver
	CardType    CardType  // zero has the card detected
	RawCommands bool      // clients may send a GemCore reader's own card commands
	// MemoryDialect is zero if the reader's name decides.
	MemoryDialect MemoryDialect
	CardSwitch    CardSwitch // zero leaves the choice to the driver

	Listen []Address      // empty only if Serial has a device
	Serial SerialPort     // the serial front end
	Allow  []netip.Prefix // empty means the server's default
	TLS    TLS

	BusyTimeout, IdleTimeout, CommandTimeout time.Duration
	// ResumeTimeout is how long a session outlives its connection. Zero is not at all.
	ResumeTimeout time.Duration
	// RequireATR lets only CT_ATR start a session.
	RequireATR bool

	// Printer is equal, by ==, in readers that share one.
	Printer Printer
	// PrinterRetry is how long a job waits for a printer that is down. Zero is not at all.
	PrinterRetry time.Duration
	// ApplName answers getvar "appl.name". Empty means that the printer is asked.
	ApplName string
}

// SerialPort is a serial device and its line settings.
type SerialPort struct {
	Device string // empty if there is none
	Mode   serial.Mode
}

// Printer says where print jobs go: to Address, to Serial, to Queue, or, in the
// zero value, nowhere.
type Printer struct {
	Address Address
	Serial  SerialPort // or a USB printer's device, which has no line settings
	Flow    Flow       // of Serial
	Queue   string     // the name of a print queue of the system
}

// Flow is how a serial printer holds back what is sent to it.
type Flow string

// The kinds of flow control.
const (
	FlowNone    Flow = "none"
	FlowXonXoff Flow = "xonxoff"
	FlowRTSCTS  Flow = "rtscts"
)

// TLS names the PEM files of the S-CARD listeners. CertFile and KeyFile are set
// together or not at all, and ClientCAFile only with them.
type TLS struct {
	CertFile, KeyFile, ClientCAFile string
}

// LogFormat is the form of a log line.
type LogFormat string

// The log formats.
const (
	LogText LogFormat = "text"
	LogJSON LogFormat = "json"
)

// Transport is the framing between the host and a GemCore reader.
type Transport string

// The transports.
const (
	TransportGBP    Transport = "gbp"
	TransportTLP224 Transport = "tlp224"
)

// Voltage is the supply that a card gets.
type Voltage string

// The voltages.
const (
	Voltage5    Voltage = "5"
	Voltage3    Voltage = "3"
	VoltageAuto Voltage = "auto"
)

// Clock is the card's clock, in MHz.
type Clock string

// The clocks.
const (
	Clock184 Clock = "1.84"
	Clock368 Clock = "3.68"
	Clock737 Clock = "7.37"
)

// MemoryDialect is the maker whose memory card commands a PC/SC reader takes.
type MemoryDialect string

// The dialects.
const (
	DialectACS     MemoryDialect = "acs"
	DialectOmnikey MemoryDialect = "omnikey"
)

// CardSwitch is what a card does to the switch of a parallel-port reader's socket.
type CardSwitch string

// The kinds of switch.
const (
	SwitchOpens  CardSwitch = "opens"
	SwitchCloses CardSwitch = "closes"
)

// CardType names a kind of memory card, in lower case, such as "sle4442". The
// reader's driver checks it.
type CardType string
