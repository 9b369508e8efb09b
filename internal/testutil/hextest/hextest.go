// Package hextest lets tests write bytes the way vendor documents print them.
package hextest

import (
	"encoding/hex"
	"strings"
)

// Bytes decodes hex that may hold white space. It panics on a mistyped literal.
func Bytes(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}
