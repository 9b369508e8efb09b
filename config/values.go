package config

import (
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"go.bug.st/serial"
)

const (
	simDriver  = "sim"
	maxNameLen = 64
)

// A parser reads one value, which comes without spaces around it. Its error
// says what was expected, and the caller adds the value and its origin.
type parser[T any] func(text string) (T, error)

// optional lets an empty value stand for the zero value.
func optional[T any](parse parser[T]) parser[T] {
	return func(text string) (zero T, _ error) {
		if text == "" {
			return zero, nil
		}
		return parse(text)
	}
}

func number(least, most int) parser[int] {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("expected a whole number from %d to %d", least, most)
		}
		return n, nil
	}
}

// oneOf takes one of the choices, with or without their unit or a decimal comma.
func oneOf[T ~string](unit string, choices ...T) parser[T] {
	return func(text string) (T, error) {
		text = strings.ReplaceAll(strings.ToLower(text), ",", ".")
		choice := T(strings.TrimSpace(strings.TrimSuffix(text, unit)))
		if !slices.Contains(choices, choice) {
			return "", fmt.Errorf("expected one of %v", choices)
		}
		return choice, nil
	}
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("expected true or false")
}

func parseLevel(text string) (slog.Level, error) {
	switch strings.ToLower(text) {
	case "debug":
		return slog.LevelDebug, nil
	case "info":
		return slog.LevelInfo, nil
	case "warn", "warning":
		return slog.LevelWarn, nil
	case "error":
		return slog.LevelError, nil
	}
	return 0, errors.New("expected one of [debug info warn error]")
}

func parseDuration(text string) (time.Duration, error) {
	if n, err := strconv.ParseFloat(text, 64); err == nil && n > 0 {
		return 0, fmt.Errorf("a duration needs a unit, as in %ss or %[1]sms", text)
	}
	d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
	if err != nil || d < time.Millisecond {
		return 0, errors.New("expected a duration of 1ms or more, such as 500ms, 30s or 2m")
	}
	return d, nil
}

// parseDurationOrZero also takes zero, with any unit or none.
func parseDurationOrZero(text string) (time.Duration, error) {
	d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
	if err == nil && d == 0 {
		return 0, nil
	}
	return parseDuration(text)
}

// parseCardType takes a name as it is printed on a chip, such as "SLE 4442".
func parseCardType(text string) (CardType, error) {
	name, err := parseText(text)
	return CardType(strings.NewReplacer(" ", "", "-", "", "_", "").Replace(strings.ToLower(name))), err
}

// parseText takes what is safe to show in a log line, a page or a label.
// Persian and emoji need the joiners.
func parseText(text string) (string, error) {
	if strings.ContainsRune(text, utf8.RuneError) {
		return "", errors.New("a character is not UTF-8; save or type it as UTF-8")
	}
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) && !unicode.Is(unicode.Join_Control, r) }) {
		return "", errors.New("expected printable characters only")
	}
	return text, nil
}

// parseNewFolder refuses what only a shell would expand, or a folder "~" would be made.
func parseNewFolder(text string) (string, error) {
	if strings.HasPrefix(text, "~/") {
		return "", errors.New("only a shell knows ~; write the path in full")
	}
	return parseText(text)
}

func parseName(text string) (string, error) {
	if n := utf8.RuneCountInString(text); n == 0 || n > maxNameLen {
		return "", fmt.Errorf("expected 1 to %d characters", maxNameLen)
	}
	return parseText(text)
}

// parseApplName takes what fits between the quotes of a getvar reply.
func parseApplName(text string) (string, error) {
	if len(text) > maxNameLen || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' || r == '"' }) {
		return "", fmt.Errorf("expected up to %d ASCII characters, without double quotes", maxNameLen)
	}
	return text, nil
}

func parseModel(text string) (string, error) { return parseText(strings.ToLower(text)) }

var driverName = regexp.MustCompile(`^[a-z][a-z0-9_-]*$`)

func (r *Reader) setDriver(text string) error {
	r.Defaulted = text == ""
	if r.Defaulted {
		text = simDriver
	}
	driver, argument, _ := strings.Cut(text, ":")
	r.Driver = strings.ToLower(strings.TrimSpace(driver))
	if isDevice(driver) || !driverName.MatchString(r.Driver) {
		return errors.New("expected DRIVER[:ARGUMENT], such as towitoko:/dev/ttyUSB0")
	}
	var err error
	r.Argument, err = parseText(strings.TrimSpace(argument))
	return err
}

// set keeps the line settings, which have keys of their own.
func (p *Printer) set(text string) (err error) {
	p.Address, p.Serial.Device, p.Queue = "", "", ""
	// "queue:9100" is a host and its port.
	if scheme, name, ok := strings.Cut(text, ":"); ok && strings.EqualFold(scheme, "queue") && !isPort(name) {
		p.Queue, err = parseText(strings.TrimSpace(name))
		if p.Queue == "" && err == nil {
			return errors.New("a queue needs its name, as in queue:Labels; scardgw doctor lists them")
		}
		return err
	}
	if text == "" || isDevice(text) {
		p.Serial.Device, err = parseText(text)
		return err
	}
	p.Address, err = parseAddress(text)
	if _, port := p.Address.split(); err != nil || port == "0" || p.Address.isWildcard() {
		return errors.New("expected HOST:PORT, such as 192.168.1.50:9100, a device, such as /dev/usb/lp0, /dev/ttyUSB1 or COM3, or queue:NAME")
	}
	return nil
}

var (
	framing  = regexp.MustCompile(`^([5-8])[-/, ]?([NEOMS])[-/, ]?([12])$`)
	parities = map[string]serial.Parity{
		"N": serial.NoParity, "E": serial.EvenParity, "O": serial.OddParity, "M": serial.MarkParity, "S": serial.SpaceParity,
	}
	stopBits = map[string]serial.StopBits{"1": serial.OneStopBit, "2": serial.TwoStopBits}
)

func (p *SerialPort) setFraming(text string) error {
	match := framing.FindStringSubmatch(strings.ToUpper(text))
	if match == nil {
		return errors.New("expected data bits (5 to 8), parity (N, E, O, M or S) and stop bits (1 or 2), such as 8N1")
	}
	p.Mode.DataBits, p.Mode.Parity, p.Mode.StopBits = int(match[1][0]-'0'), parities[match[2]], stopBits[match[3]]
	return nil
}
