package t1_test

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"scardgw/t1"
)

// printingLink prints each block, and plays a card that agrees to everything.
type printingLink struct{ bytes.Buffer }

func (l *printingLink) Send(_ context.Context, block []byte) error {
	fmt.Printf("sent % X\n", block)
	if block[1] == 0xC1 {
		l.Write([]byte{0x00, 0xE1, 0x01, 0xFE, 0x1E})
	} else {
		l.Write([]byte{0x00, 0x00, 0x02, 0x90, 0x00, 0x92})
	}
	return nil
}

func (l *printingLink) Receive(_ context.Context, p []byte, _ time.Duration) (int, error) {
	return copy(p, l.Next(len(p))), nil
}

func Example() {
	conn := t1.New(&printingLink{}, t1.Config{IFSC: 38})
	response, err := conn.Transmit(context.Background(), []byte{0x00, 0xA4, 0x00, 0x0C})
	fmt.Printf("response % X, error %v\n", response, err)
	// Output:
	// sent 00 C1 01 FE 3E
	// sent 00 00 04 00 A4 00 0C AC
	// response 90 00, error <nil>
}
