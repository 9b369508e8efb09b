package dump

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"scardgw/internal/cli/script"
)

// exchange is a command and the rows of its response's data, as a tool printed them.
type exchange struct{ command, rows string }

// Each pattern captures an exchange.
var transcripts = []*regexp.Regexp{
	// scardgw send and run
	regexp.MustCompile(`(?im)^> (.*)\n(?:\+ .*\n)*((?:< [[:xdigit:]]{2} .*\n)*)< [[:xdigit:]]{4} `),
	// scriptor
	regexp.MustCompile(`(?im)^> (.*)\n< ((?:[[:xdigit:]]{2}\s+)*?)[[:xdigit:]]{2}\s+[[:xdigit:]]{2}\s+: `),
	// opensc-tool --send-apdu
	regexp.MustCompile(`(?im)^Sending: (.*)\nReceived \(.*\n((?:[[:xdigit:]]{2} .*\n?)*)`),
	// pyscard's console observer
	regexp.MustCompile(`(?im)^> (.*)\n< +(?:\[\] +)?((?:[[:xdigit:]]{2} )*) *[[:xdigit:]]{2} [[:xdigit:]]{1,2} *$`),
}

func findExchanges(text string) (exchanges []exchange) {
	for _, pattern := range transcripts {
		for _, match := range pattern.FindAllStringSubmatch(text, -1) {
			exchanges = append(exchanges, exchange{match[1], match[2]})
		}
		if len(exchanges) > 0 {
			break
		}
	}
	return exchanges
}

// joinReads returns what the Read commands got. They must go through the card in order.
func joinReads(exchanges []exchange) (memory []byte, err error) {
	const insRead = 0xB0
	for i, e := range exchanges {
		command, _ := script.Hex(e.command) // a masked one is no Read
		if len(command) < 4 || command[1] != insRead || strings.TrimSpace(e.rows) == "" {
			continue
		}
		if offset := int(command[2])<<8 | int(command[3]); offset != len(memory) {
			return nil, fmt.Errorf("command %d reads at offset 0x%02X, but those before it end at 0x%02X", i+1, offset, len(memory))
		}
		for line := range strings.Lines(e.rows) {
			data, err := parseRow(strings.TrimPrefix(line, "<"), script.Hex)
			if err != nil {
				return nil, fmt.Errorf("command %d, offset 0x%02X: %w", i+1, len(memory), err)
			}
			memory = append(memory, data...)
		}
	}
	if memory == nil {
		return nil, errors.New("it is a log of commands, and no Read (B0) in it has returned data")
	}
	return memory, nil
}
