package spool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"time"
)

// The format is described in docs/printer-links.md.
const (
	magic       = "SCARDJOB"
	version     = 1
	stateOffset = 16 // after the preamble
)

// state is the one byte of a file that changes. No checksum covers it, and no
// single wrong bit turns one state into another.
type state byte

const (
	waiting state = 'W'
	begun   state = 'B'
	done    state = 'D'
)

// preamble starts the files of every version, so that damage is not taken for a newer format.
type preamble struct {
	Magic   [len(magic)]byte
	Version uint32
}

type header struct {
	Number                  uint64
	Came                    int64 // Unix time in nanoseconds
	DataSize, DataSum       uint32
	ReaderSize, PrinterSize uint16
}

var (
	order = binary.BigEndian

	errDone = errors.New("the job is over")
)

// encode returns the parts of a waiting job's file.
func encode(job Job, data [][]byte) (parts [][]byte, size int, err error) {
	var sum uint32
	for _, part := range data {
		size += len(part)
		sum = crc32.Update(sum, crc32.IEEETable, part)
	}
	if size > maxData || max(len(job.Reader), len(job.Printer)) > math.MaxUint16 {
		return nil, 0, errors.New("it is too large")
	}
	start, _ := binary.Append(nil, order, preamble{[len(magic)]byte([]byte(magic)), version})
	fields, _ := binary.Append(nil, order, header{
		job.Number, job.Came.UnixNano(), uint32(size), sum, uint16(len(job.Reader)), uint16(len(job.Printer)),
	})
	fields = append(fields, job.Reader+job.Printer...)
	head := bytes.Join([][]byte{withSum(start), {byte(waiting)}, withSum(fields)}, nil)
	return append([][]byte{head}, data...), size, nil
}

func withSum(b []byte) []byte { return order.AppendUint32(b, crc32.ChecksumIEEE(b)) }

// decode reads a file, with at most limit bytes of data. The job is filled in
// whenever its own checksum holds, so that a loss can be put down to its reader.
func decode(r io.Reader, limit int) (Job, []byte, error) {
	var start preamble
	err := readSummed(r, func(r io.Reader) error { return binary.Read(r, order, &start) })
	if err != nil || string(start.Magic[:]) != magic || start.Version == 0 {
		return Job{}, nil, damaged("start", err)
	}
	if start.Version > version {
		return Job{}, nil, fmt.Errorf("%w (format %d, and this one reads %d)", ErrNewer, start.Version, version)
	}
	var mark state
	if err := binary.Read(r, order, &mark); err != nil {
		return Job{}, nil, damaged("state", err)
	}
	job, h, err := decodeHeader(r)
	switch {
	case err != nil:
		return Job{}, nil, damaged("header", err)
	case mark == done:
		return job, nil, errDone
	case mark == begun:
		return job, nil, ErrBegun
	case mark != waiting:
		return job, nil, damaged("state", nil)
	case int64(h.DataSize) > int64(limit):
		return job, nil, damaged("size", nil)
	}
	data := make([]byte, h.DataSize)
	if _, err := io.ReadFull(r, data); err != nil || crc32.ChecksumIEEE(data) != h.DataSum {
		return job, nil, damaged("data", err)
	}
	if n, _ := r.Read(make([]byte, 1)); n > 0 {
		return job, nil, damaged("size", nil)
	}
	return job, data, nil
}

func decodeHeader(r io.Reader) (job Job, h header, err error) {
	err = readSummed(r, func(r io.Reader) error {
		if err := binary.Read(r, order, &h); err != nil {
			return err
		}
		names := make([]byte, int(h.ReaderSize)+int(h.PrinterSize))
		_, err := io.ReadFull(r, names)
		job = Job{h.Number, string(names[:h.ReaderSize]), string(names[h.ReaderSize:]), time.Unix(0, h.Came)}
		return err
	})
	return job, h, err
}

// readSummed checks what read takes against the checksum that follows it.
func readSummed(r io.Reader, read func(io.Reader) error) error {
	hash := crc32.NewIEEE()
	if err := read(io.TeeReader(r, hash)); err != nil {
		return err
	}
	var sum uint32
	if err := binary.Read(r, order, &sum); err != nil {
		return err
	}
	if sum != hash.Sum32() {
		return errors.New("wrong checksum")
	}
	return nil
}

func damaged(part string, cause error) error {
	if cause == nil {
		return fmt.Errorf("%w in its %s", ErrDamaged, part)
	}
	return fmt.Errorf("%w in its %s: %w", ErrDamaged, part, cause)
}
