package ccid

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"time"
)

// A frame is frameStart, a CCID message, and the XOR of all that.
const (
	frameStart = "\x03\x06"
	frameNAK   = "\x03\x15\x16"
)

// ServeSerial answers on a line as a GemPC Twin does, until the line fails. That
// reader works at the TPDU level, and echoes each command before its reply.
func (r *Reader) ServeSerial(line io.ReadWriter) error {
	for {
		frame, err := readFrame(line)
		if err != nil {
			return err
		}
		for _, reply := range r.answerFrame(frame) {
			time.Sleep(reply.After)
			if _, err := line.Write(reply.Message); err != nil {
				return err
			}
		}
	}
}

func readFrame(line io.Reader) ([]byte, error) {
	head := make([]byte, len(frameStart)+headerSize)
	if _, err := io.ReadFull(line, head); err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(head[len(frameStart)+1:])
	if string(head[:len(frameStart)]) != frameStart || size > 2*maxData {
		return nil, fmt.Errorf("%X starts no frame", head)
	}
	rest := make([]byte, size+1)
	_, err := io.ReadFull(line, rest)
	return append(head, rest...), err
}

func (r *Reader) answerFrame(frame []byte) []Reply {
	if xor(frame) != 0 {
		return []Reply{{Message: []byte(frameNAK)}}
	}
	answer := []Reply{{Message: frame}}
	for _, reply := range r.Handle(frame[len(frameStart) : len(frame)-1]) {
		framed := slices.Concat([]byte(frameStart), reply.Message)
		framed = append(framed, xor(framed))
		if reply.Message[7]&timeExtension != 0 {
			framed = []byte{timeExtension} // on this line it is a single byte
		}
		answer = append(answer, Reply{reply.After, framed})
	}
	return answer
}
