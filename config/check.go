package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// go.bug.st/serial waits with select(2), so a port that is reopened must get a
// descriptor below 1024.
const (
	descriptorLimit      = 1024
	descriptorsPerDevice = 4  // the port, its lock, and the library's pipe
	spareDescriptors     = 64 // the runtime, and the metrics listener's clients
)

// maxListeners keeps the search for overlaps short.
const maxListeners = 4 * maxReaders

// check applies the rules that take more than one setting.
func check(cfg Config, top entry, entries []entry) error {
	var errs []error
	var taken claims
	if cfg.MetricsListen != "" {
		taken.listeners = append(taken.listeners, listener{cfg.MetricsListen, top.origin("metrics-listen")})
	}
	if host, _ := cfg.DiscoveryListen.split(); strings.Contains(host, ":") {
		errs = append(errs, top.errorf("discovery-listen", "%s is an IPv6 address, and apps search over IPv4 only; use :4201", cfg.DiscoveryListen))
	}
	for i := range entries {
		e := &entries[i]
		errs = append(errs, e.checkTLS(), e.checkAccess(), taken.addName(e), taken.addListeners(e), taken.addDevices(e))
	}
	for i := range entries {
		errs = append(errs, taken.checkLoop(&entries[i]))
	}
	others, hasSerialPort := taken.descriptors(entries)
	if hasSerialPort && cfg.MaxConnections+others >= descriptorLimit {
		advice := fmt.Sprintf("use %d or fewer", descriptorLimit-1-others)
		if others >= descriptorLimit-1 {
			advice = "divide the readers between several gateways"
		}
		errs = append(errs, top.errorf("max-connections",
			"%d connections and %d other descriptors do not fit below %d, which serial ports need; %s",
			cfg.MaxConnections, others, descriptorLimit, advice))
	}
	return errors.Join(errs...)
}

// spell writes a setting as the operator would add it for this reader.
func (e *entry) spell(key, value string) string {
	if e.place != "" {
		return fmt.Sprintf(`"%s: %s"`, key, value)
	}
	return fmt.Sprintf("--%s %s", key, value)
}

func (e *entry) checkTLS() error {
	switch tls := e.TLS; {
	case tls.CertFile != "" && tls.KeyFile == "":
		return e.errorf("tls-cert", "the certificate needs its key; add %s", e.spell("tls-key", "FILE"))
	case tls.CertFile == "" && tls.KeyFile != "":
		return e.errorf("tls-key", "the key needs its certificate; add %s", e.spell("tls-cert", "FILE"))
	case tls.CertFile == "" && tls.ClientCAFile != "":
		return e.errorf("tls-client-ca", "client certificates need TLS; add %s and %s", e.spell("tls-cert", "FILE"), e.spell("tls-key", "FILE"))
	}
	return nil
}

func (e *entry) checkAccess() error {
	if len(e.Listen) == 0 && e.Serial.Device == "" {
		return e.errorf("listen", "no client could reach the reader; give an address, or add %s", e.spell("serial", "DEVICE"))
	}
	var errs []error
	refuseSimulator := func(key, where string) {
		errs = append(errs, e.errorf(key, "no reader is configured, and the simulator is not served on %s unless asked for; add %s, or %s",
			where, e.spell("reader", "DRIVER:DEVICE"), e.spell("reader", simDriver)))
	}
	if e.Defaulted && e.Serial.Device != "" {
		refuseSimulator("serial", "a serial port")
	}
	i := slices.IndexFunc(e.Listen, func(a Address) bool { return !a.isLoopback() })
	if i >= 0 && e.Defaulted {
		refuseSimulator("listen", "the non-loopback address "+string(e.Listen[i]))
	}
	if i >= 0 && len(e.Allow) == 0 && e.TLS.ClientCAFile == "" {
		errs = append(errs, e.errorf("listen", "%s is not a loopback address, so say who may use the card: add %s with your clients' network, or %s",
			e.Listen[i], e.spell("allow", "192.168.1.0/24"), e.spell("tls-client-ca", "FILE")))
	}
	return errors.Join(errs...)
}

// claims holds what earlier readers have taken.
type claims struct {
	named     []*entry
	listeners []listener
	devices   []device
}

type listener struct {
	address Address
	origin  string
}

// device is a reader's use of a device, in the role that key names.
type device struct {
	id, path, key string
	user          *entry
}

func (c *claims) addName(e *entry) error {
	for _, other := range c.named {
		if strings.EqualFold(other.Name, e.Name) {
			return e.errorf("name", "%q is also the name of the reader at %s; give each its own", e.Name, other.place)
		}
	}
	c.named = append(c.named, e)
	return nil
}

func (c *claims) addListeners(e *entry) error {
	if len(c.listeners)+len(e.Listen) > maxListeners {
		return e.errorf("listen", "the gateway would have more than the limit of %d addresses", maxListeners)
	}
	for _, address := range e.Listen {
		for _, other := range c.listeners {
			if address.overlaps(other.address) {
				return e.errorf("listen", "%s is taken by %s (%s); give each listener its own port", address, other.address, other.origin)
			}
		}
		c.listeners = append(c.listeners, listener{address, e.origin("listen")})
	}
	return nil
}

// checkLoop refuses a printer that is the gateway, where a job would go round.
func (c *claims) checkLoop(e *entry) error {
	printer := e.Printer.Address
	if printer == "" {
		return nil
	}
	for _, l := range c.listeners {
		if printer.reaches(l.address) {
			return e.errorf("printer", "%s is the gateway's own listener (%s)", printer, l.origin)
		}
	}
	return nil
}

func (c *claims) addDevices(e *entry) error {
	var uses []device
	switch {
	case e.isSimulated(): // each one is a device of its own
	case e.Argument == "":
		uses = append(uses, device{e.Driver + ":", e.Driver, "reader", e})
	default:
		uses = append(uses, device{deviceID(e.Argument), e.Argument, "reader", e})
	}
	if path := e.Serial.Device; path != "" {
		uses = append(uses, device{deviceID(path), path, "serial", e})
	}
	if path := e.Printer.Serial.Device; path != "" {
		uses = append(uses, device{deviceID(path), path, "printer", e})
	}
	for _, use := range uses {
		for _, other := range c.devices {
			if err := use.checkSharing(other); err != nil {
				return err
			}
		}
		c.devices = append(c.devices, use)
	}
	return nil
}

// checkSharing allows one device two uses only as two slots, or as a shared printer.
func (d device) checkSharing(other device) error {
	a, b := d.user, other.user
	var differingKey string
	switch {
	case d.id != other.id:
		return nil
	case d.key != other.key || d.key == "serial":
		return a.errorf(d.key, "%s is already in use (%s)", d.path, b.origin(other.key))
	case d.key == "printer":
		differingKey = printerDifference(a.Printer, b.Printer)
	case a.Slot == b.Slot:
		return a.errorf(d.key, "slot %d of %s is already in use (%s)", a.Slot, d.path, b.origin(other.key))
	default:
		differingKey = deviceDifference(a.Reader, b.Reader)
	}
	if differingKey == "" {
		return nil
	}
	return a.errorf(differingKey, "%q and %q share %s, so their %s must be the same (%s)", b.Name, a.Name, d.path, differingKey, b.origin(differingKey))
}

func printerDifference(a, b Printer) (key string) {
	switch {
	case a.Serial.Device != b.Serial.Device:
		return "printer"
	case a.Serial.Mode.BaudRate != b.Serial.Mode.BaudRate:
		return "printer-baud"
	case a.Serial.Mode != b.Serial.Mode:
		return "printer-framing"
	case a.Flow != b.Flow:
		return "printer-flow"
	}
	return ""
}

// deviceDifference compares the settings that are a device's, not a slot's.
func deviceDifference(a, b Reader) (key string) {
	switch {
	case a.Driver != b.Driver || a.Argument != b.Argument:
		return "reader"
	case a.MaxBaud != b.MaxBaud:
		return "max-baud"
	case !slices.Equal(a.AllowModels, b.AllowModels):
		return "allow-model"
	case a.Transport != b.Transport:
		return "transport"
	case a.Voltage != b.Voltage:
		return "voltage"
	case a.Clock != b.Clock:
		return "clock"
	}
	return ""
}

// descriptors counts those that are not clients' connections, and says whether
// a serial port is among them.
func (c *claims) descriptors(entries []entry) (n int, hasSerialPort bool) {
	n = spareDescriptors + len(c.listeners)
	ports, printers := map[string]bool{}, map[Printer]bool{}
	for _, d := range c.devices {
		if d.key != "reader" || isDevice(d.path) {
			ports[d.id] = true
		} else {
			n++ // a reader behind a service's socket
		}
	}
	for _, e := range entries {
		if p := (Printer{Address: e.Printer.Address, Queue: e.Printer.Queue}); p != (Printer{}) {
			printers[p] = true
		}
	}
	return n + descriptorsPerDevice*len(ports) + len(printers), len(ports) > 0
}
