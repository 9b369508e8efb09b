package explain_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/testutil/hextest"
)

func TestStatusAfterACSVerify(t *testing.T) {
	for _, c := range []struct {
		apdu    string
		status  explain.Status
		ok      bool
		meaning string
	}{
		{"FF20000003 123456", 0x9007, true, "the code is right"},
		{"FF20000002 1234", 0x90FF, true, "the code is right"},
		{"FF20000002 1234", 0x9007, false, "wrong code: 3 tries left"},
		{"FF20000003 123456", 0x9004, false, "wrong code: 1 try left"},
		{"FF20000003 123456", 0x9000, true, "blocked"},
		{"FF20000003 123456", 0x63C2, false, "2 tries left"},
		{"0020000003 123456", 0x9007, false, "the card's application"},
	} {
		ok, meaning := c.status.After(hextest.Bytes(c.apdu))
		assert.Equal(t, c.ok, ok, c)
		assert.Contains(t, meaning, c.meaning)
	}
}
