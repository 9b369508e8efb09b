package towitoko

import "fmt"

// Memory is an address space of a memory card, and so the way to reach it.
type Memory uint8

// The kinds of memory that the readers have sequences for.
const (
	// TwoWire is the main memory of an SLE4432/42.
	TwoWire Memory = iota + 1
	// TwoWireSecurity is an SLE4442's error counter, followed by its code.
	TwoWireSecurity
	// ThreeWire is an SLE4418/28. The latter's last three bytes are its error
	// counter and its code.
	ThreeWire
	// SmallI2C is an I2C chip of up to 16 kbit, with one address byte.
	SmallI2C
	// LargeI2C is an I2C chip of 32 to 512 kbit, with two address bytes.
	LargeI2C
)

var memorySizes = map[Memory]int{TwoWire: 256, TwoWireSecurity: 4, ThreeWire: 1024, SmallI2C: 2048, LargeI2C: 65536}

// The commands of the chips.
const (
	twoWireRead          = 0x30
	twoWireReadSecurity  = 0x31
	twoWireCompare       = 0x33
	twoWireWrite         = 0x38
	twoWireWriteSecurity = 0x39

	threeWireCompare = 0x0D
	threeWireRead    = 0x0E
	threeWireLower   = 0x32 // write without erasing
	threeWireWrite   = 0x33

	i2cSelect = 0xA0
	i2cRead   = 0x01
)

// Where an SLE4428 has its error counter and its code.
const (
	counterAt = 0x3FD
	codeAt    = 0x3FE
)

// fullWrite is the data that fills a CHIPDRIVE's command.
const fullWrite = 15

func (m Memory) isI2C() bool { return m == SmallI2C || m == LargeI2C }

// check refuses n bytes at addr that the address bytes cannot reach.
func (m Memory) check(addr, n int) error {
	switch {
	case addr < 0 || addr+n > memorySizes[m]:
		return fmt.Errorf("outside a memory of %d bytes", memorySizes[m])
	case addr%256+n > 256:
		return fmt.Errorf("%d bytes cross a 256-byte boundary", n)
	}
	return nil
}

// readFrom is the command after which the reader fetches bytes from addr on.
func (m Memory) readFrom(addr int) []byte {
	hi, lo := byte(addr>>8), byte(addr)
	switch m {
	case TwoWire:
		return []byte{0x70, 0x64, 0x42, twoWireRead, lo, 0x00, 0x65, 0x0F}
	case TwoWireSecurity:
		return []byte{0x70, 0x64, 0x42, twoWireReadSecurity, 0x00, 0x00, 0x65, 0x0F}
	case ThreeWire:
		var unused byte
		if addr == counterAt {
			unused = lo // as the vendor has it
		}
		return []byte{0x70, 0xA0, 0x42, hi<<6 | threeWireRead, lo, unused, 0x80, 0x50, 0x0F}
	case SmallI2C:
		device := i2cSelect | hi<<1
		return []byte{0x7C, 0x64, 0x41, device, lo, 0x64, 0x40, device | i2cRead, 0x0F}
	}
	return []byte{0x7C, 0x64, 0x42, i2cSelect, hi, lo, 0x64, 0x40, i2cSelect | i2cRead, 0x0F}
}

// writeStep is data, and the command that says what the reader does with it.
type writeStep struct{ target, data []byte }

func twoWireStep(command byte, addr int, data ...byte) writeStep {
	return writeStep{[]byte{0x72, 0x6E, byte(addr), command, 0x03, 0x0F}, data}
}

func threeWireStep(command byte, addr int, data ...byte) writeStep {
	return writeStep{[]byte{0x73, 0x67, 0x6E, byte(addr), byte(addr>>8)<<6 | command, 0x02, 0x0F}, data}
}

func (m Memory) writeTo(addr int, data []byte) []writeStep {
	hi, lo := byte(addr>>8), byte(addr)
	switch {
	case m == TwoWire:
		return []writeStep{twoWireStep(twoWireWrite, addr, data...)}
	case m == TwoWireSecurity:
		return []writeStep{twoWireStep(twoWireWriteSecurity, addr, data...)}
	case m == ThreeWire && addr == codeAt && len(data) == 2: // the vendor's "change PIN"
		return []writeStep{threeWireStep(threeWireWrite, addr, data[0]), threeWireStep(threeWireWrite, addr+1, data[1])}
	case m == ThreeWire:
		return []writeStep{threeWireStep(threeWireWrite, addr, data...)}
	case m == SmallI2C:
		// Page mode 00, as libtowitoko sends it, suits a page of any size.
		return []writeStep{{[]byte{0x7E, 0x66, 0x6E, lo, i2cSelect | hi<<1, 0x00, 0x0F}, data}}
	}
	return []writeStep{{[]byte{0x7F, 0x66, 0x6E, lo, hi, i2cSelect, 0x0F}, data}}
}

func (m Memory) codeEntry(counter byte, code []byte) ([]writeStep, error) {
	switch {
	case m == TwoWireSecurity && len(code) == 3:
		return []writeStep{
			twoWireStep(twoWireWriteSecurity, 0, counter),
			twoWireStep(twoWireCompare, 1, code...),
			twoWireStep(twoWireWriteSecurity, 0, 0xFF),
		}, nil
	case m == ThreeWire && len(code) == 2:
		return []writeStep{
			threeWireStep(threeWireLower, counterAt, counter),
			threeWireStep(threeWireCompare, codeAt, code[0]),
			threeWireStep(threeWireCompare, codeAt+1, code[1]),
			threeWireStep(threeWireWrite, counterAt, 0xFF),
		}, nil
	}
	return nil, fmt.Errorf("this memory has no code of %d bytes", len(code))
}

// maxWrite is the most data for one command. A KartenZwerg's is full at 16
// bytes, and the vendor leaves open how it frames 15 or 16. Of 14 there is no doubt.
func (m Model) maxWrite() int {
	if m == KartenZwerg || m == KartenZwerg2 {
		return fullWrite - 1
	}
	return fullWrite
}

// dataCommand has an end mark unless it is full.
func dataCommand(data []byte) []byte {
	command := append([]byte{0x40 | byte(len(data)-1)}, data...)
	if len(data) < fullWrite {
		command = append(command, 0x0F)
	}
	return command
}
