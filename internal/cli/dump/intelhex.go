package dump

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"strings"
)

// intelRecords starts a file in Intel HEX, as EEPROM programmers save it.
var intelRecords = regexp.MustCompile(`^\s*:[[:xdigit:]]{10,}\s*\n\s*:[[:xdigit:]]{10}`)

// parseIntelHex reads records that cover a card from address 0, in order. Each is
// a length, an address of two bytes, a type, the data and a checksum.
func parseIntelHex(text string) (memory []byte, err error) {
	const overhead, dataRecord = 5, 0
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		if line == "" {
			continue
		}
		record, err := hex.DecodeString(strings.TrimPrefix(line, ":"))
		var sum byte
		for _, b := range record {
			sum += b
		}
		switch {
		case err != nil || len(record) < overhead || len(record) != overhead+int(record[0]) || sum != 0:
			return nil, fmt.Errorf("line %d: the Intel HEX record is damaged", i+1)
		case record[3] != dataRecord:
		case int(record[1])<<8|int(record[2]) != len(memory):
			return nil, fmt.Errorf("line %d, offset 0x%02X: %w", i+1, len(memory), errOtherOffset)
		default:
			memory = append(memory, record[4:len(record)-1]...)
		}
	}
	return memory, nil
}
