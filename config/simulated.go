package config

import "strings"

// isSimulated reports whether the reader is sim:CARD or parport:sim:CARD.
func (r Reader) isSimulated() bool {
	device, _, _ := strings.Cut(r.Argument, ":")
	return r.Driver == simDriver || r.Driver == "parport" && strings.EqualFold(device, simDriver)
}
