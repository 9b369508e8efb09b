package bridge

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"time"
)

// A frame is a length of two bytes and a payload. These payloads are requests, of
// which only the last gets a reply. Any other is an APDU.
const (
	requestPowerOff = "\x00"
	requestPowerOn  = "\x01"
	requestReset    = "\x02"
	requestATR      = "\x04"
)

const (
	maxFrame     = math.MaxUint16
	writeTimeout = 10 * time.Second
)

// vpcd is a card's connection to the virtual reader.
type vpcd struct{ conn net.Conn }

// receive waits for the next frame. A card may lie unused for any time, so only
// TCP's keep-alive bounds that.
func (v vpcd) receive() ([]byte, error) {
	var size [2]byte
	if err := v.read(size[:]); err != nil {
		return nil, err
	}
	payload := make([]byte, binary.BigEndian.Uint16(size[:]))
	return payload, v.read(payload)
}

func (v vpcd) read(p []byte) error {
	// vpcd writes the length and the payload apart, and Nagle's algorithm holds the
	// payload back until the length is acknowledged: 40 ms later, by default.
	acknowledgeAtOnce(v.conn)
	switch _, err := io.ReadFull(v.conn, p); {
	case errors.Is(err, io.EOF):
		return errors.New("vpcd has hung up")
	case err != nil:
		return fmt.Errorf("reading from vpcd: %w", err)
	}
	return nil
}

// send writes one frame. An empty one would block pcscd for good.
func (v vpcd) send(payload []byte) error {
	if len(payload) == 0 || len(payload) > maxFrame {
		return fmt.Errorf("vpcd cannot take a reply of %d bytes", len(payload))
	}
	_ = v.conn.SetWriteDeadline(time.Now().Add(writeTimeout))
	frame := append(binary.BigEndian.AppendUint16(nil, uint16(len(payload))), payload...)
	if _, err := v.conn.Write(frame); err != nil {
		return fmt.Errorf("writing to vpcd: %w", err)
	}
	return nil
}
