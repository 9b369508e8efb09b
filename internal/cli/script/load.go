package script

import (
	"fmt"
	"io"

	"scardgw/internal/textfile"
)

const maxFile = 16 << 20

// Load reads and parses the script in a file, or in stdin if name is "-".
func Load(name string, stdin io.Reader, checks Checks) ([]Step, error) {
	var text string
	var err error
	if name == "-" {
		name = "standard input"
		text, err = textfile.ReadAll(stdin, maxFile)
	} else {
		text, err = textfile.Read(name, maxFile)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the script: %w", err)
	}
	steps, err := Parse(text, checks)
	if err != nil {
		return nil, fmt.Errorf("nothing was sent; in %s:\n%w", name, err)
	}
	return steps, nil
}
