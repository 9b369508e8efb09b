package towitoko

import (
	"fmt"
	"strings"

	"go.bug.st/serial"
)

// Model is a kind of reader, as it identifies itself.
type Model byte

// The known models.
const (
	Micro        Model = 0x61
	Extern       Model = 0x84
	Twin         Model = 0x88 // and the extern II, which has only the first slot
	Intern       Model = 0x90
	KartenZwerg  Model = 0x80 // memory cards only
	KartenZwerg2 Model = 0x64
)

// wiring is what a model needs of the serial port.
type wiring struct {
	noParity bool // 8N1, and no commands for parity or rate; else 8E2
	rtsLow   bool
}

var models = []struct {
	model  Model
	title  string
	names  []string
	wiring wiring
}{
	{Micro, "CHIPDRIVE micro", []string{"micro"}, wiring{}},
	{Extern, "CHIPDRIVE extern", []string{"extern"}, wiring{}},
	{Twin, "CHIPDRIVE extern II or twin", []string{"extern2", "twin"}, wiring{rtsLow: true}},
	{Intern, "CHIPDRIVE intern", []string{"intern"}, wiring{}},
	{KartenZwerg, "KartenZwerg", []string{"kartenzwerg"}, wiring{noParity: true}},
	{KartenZwerg2, "KartenZwerg II", []string{"kartenzwerg2"}, wiring{noParity: true}}, // or 8E2
}

// ParseModel reads a model's name: micro, extern, extern2, twin, intern,
// kartenzwerg or kartenzwerg2. Letter case, spaces, hyphens and "II" for "2"
// make no difference.
func ParseModel(name string) (Model, error) {
	want := strings.NewReplacer(" ", "", "-", "", "ii", "2").Replace(strings.ToLower(name))
	var known []string
	for _, m := range models {
		for _, n := range m.names {
			if n == want {
				return m.model, nil
			}
			known = append(known, n)
		}
	}
	return 0, fmt.Errorf("unknown Towitoko model %q; the models are %s", name, strings.Join(known, ", "))
}

func (m Model) String() string {
	for _, known := range models {
		if known.model == m {
			return known.title
		}
	}
	return fmt.Sprintf("Towitoko reader of unknown type %02X", byte(m))
}

func (m Model) wiring() wiring {
	for _, known := range models {
		if known.model == m {
			return known.wiring
		}
	}
	return wiring{}
}

func (w wiring) mode(rate int, odd bool) serial.Mode {
	mode := serial.Mode{BaudRate: rate, DataBits: 8, Parity: serial.EvenParity, StopBits: serial.TwoStopBits}
	switch {
	case w.noParity:
		mode.Parity = serial.NoParity
		mode.StopBits = serial.OneStopBit
	case odd:
		mode.Parity = serial.OddParity
	}
	return mode
}
