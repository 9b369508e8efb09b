package engine_test

import (
	"context"
	"fmt"
	"time"

	"scardgw/engine"
	"scardgw/scard"
)

// agreeable is the smallest reader: its card answers 9000 to everything.
type agreeable struct{}

func (agreeable) Status(context.Context) (engine.Presence, error)  { return engine.SameCard, nil }
func (agreeable) Reset(context.Context, time.Time) ([]byte, error) { return []byte{0x3B, 0x00}, nil }
func (agreeable) Transmit(context.Context, []byte) ([]byte, error) { return []byte{0x90, 0x00}, nil }
func (agreeable) PowerOff(context.Context) error                   { return nil }
func (agreeable) Close() error                                     { return nil }
func (agreeable) String() string                                   { return "example reader" }

func Example() {
	e := engine.New(engine.Config{
		Open:        func(context.Context) (engine.Reader, error) { return agreeable{}, nil },
		BusyTimeout: time.Millisecond,
	})
	defer e.Close()

	for _, name := range []string{"till", "kiosk"} {
		client := e.Connect(engine.Peer{Name: name})
		defer client.Close()
		atr, err := client.Do(context.Background(), scard.Command{Op: scard.OpATR})
		fmt.Printf("%s: [% X] %v\n", name, atr, err)
	}
	// Output:
	// till: [3B 00] <nil>
	// kiosk: [] NAK 0x20: another client held the card for 1ms
}
