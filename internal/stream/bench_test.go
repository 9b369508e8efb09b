package stream

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// BenchmarkScanner scans 4 MiB of each kind of print data, in reads of 64 KiB.
func BenchmarkScanner(b *testing.B) {
	const size = 4 << 20
	noise := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(noise)
	for _, job := range []struct{ name, text string }{
		{"noise", string(noise)},
		{"text", "3 x Ticket, zone A                  8.40\r\nPlease keep this receipt until you leave\r\n"},
		{"CPCL", header + "TEXT 4 0 20 20 Northern Parcels\r\nTEXT 7 0 20 80 4 Mill Lane, Leeds\r\nBOX 10 10 560 200 1\r\nFORM\r\nPRINT\r\n"},
		{"ZPL", "^XA^FO20,20^A0N,40,40^FDNorthern Parcels^FS\r\n^FO20,80^BCN,50^FD0034012345^FS^XZ\r\n"},
		{"ESC-POS", "\x1b@\x1ba\x01\x1b!\x30Northern Parcels\n\x1b!\x00\x1ba\x00" + strings.Repeat("3 x Ticket, zone A                  8.40\n", 8) + "\x1dVA\x03"},
	} {
		b.Run(job.name, func(b *testing.B) {
			data := bytes.Repeat([]byte(job.text), size/len(job.text))
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				s := NewScanner(withPrinter, func(Token) {})
				for read := range slices.Chunk(data, 64<<10) {
					s.Scan(read)
				}
			}
		})
	}
}
