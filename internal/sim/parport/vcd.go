package parport

import (
	"bufio"
	"fmt"
	"io"
	"time"
)

// maxSamples bounds a recording: it holds a read of the largest card.
const maxSamples = 1 << 21

// Recording is the levels on the card's contacts over time.
type Recording struct{ samples []sample }

type sample struct {
	at     time.Time
	levels [4]bool // in the order of channels
}

var channels = [...]string{"VCC", "RST", "CLK", "IO"}

// Record starts a recording. Read it only while the host leaves the port alone.
func (r *Reader) Record() *Recording {
	rec := new(Recording)
	r.Inspect(func() {
		r.recording = rec
		rec.add(r.host, r.chipPulls())
	})
	return rec
}

func (rec *Recording) add(host signals, chipPulls bool) {
	if rec != nil && len(rec.samples) < maxSamples {
		rec.samples = append(rec.samples, sample{time.Now(), [...]bool{host.vcc, host.rst, host.clk, host.io && !chipPulls}})
	}
}

// WriteVCD writes a value change dump (IEEE 1364) in microseconds, which sigrok
// and GTKWave open.
func (rec *Recording) WriteVCD(w io.Writer) error {
	out := bufio.NewWriter(w)
	fmt.Fprint(out, "$timescale 1 us $end\n$scope module card $end\n")
	for i, name := range channels {
		fmt.Fprintf(out, "$var wire 1 %c %s $end\n", 'a'+i, name)
	}
	fmt.Fprint(out, "$upscope $end\n$enddefinitions $end\n")
	digits := map[bool]byte{false: '0', true: '1'}
	stamp := int64(-1)
	for n, s := range rec.samples {
		stamp = max(stamp+1, s.at.Sub(rec.samples[0].at).Microseconds())
		fmt.Fprintf(out, "#%d\n", stamp)
		for i, level := range s.levels {
			if n == 0 || level != rec.samples[n-1].levels[i] {
				fmt.Fprintf(out, "%c%c\n", digits[level], 'a'+i)
			}
		}
	}
	fmt.Fprintf(out, "#%d\n", stamp+1) // so that the last levels have a length
	return out.Flush()
}
