package stream

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestQueries(t *testing.T) {
	const getvar, status = `! U1 getvar "a"`, `{}{"device.host_status":null}`
	tests := []struct {
		opts                   Options
		in, forPrinter, answer string
	}{
		{withPrinter, getvar + "\n", getvar + "\n", `"?"`},
		{withPrinter, getvar + "\r", getvar + "\r", `"?"`},
		{withPrinter, `! U1 getvar "appl.name"` + "\r", "", `"CGW"`},
		{Options{ApplName: "CGW"}, getvar + "\r\n", "", `"?"`},
		{withPrinter, status, status, `{"device.host_status":null}`},
		{Options{}, status, "", `{"device.host_status":null}`},
		{withPrinter, `{}{"appl.name":null}`, "", `{"appl.name":"CGW"}`},
		{withPrinter, "{}{\r\n \"APPL.NAME\" : null\r\n}", "", `{"APPL.NAME":"CGW"}`},
		{Options{Printer: true}, `{}{"appl.name":null}`, `{}{"appl.name":null}`, `{"appl.name":null}`},
		{withPrinter, `{}{"z":{"a":"}"},"appl.name":null,"\"":1}`, `{}{"z":{"a":"}"},"appl.name":null,"\"":1}`, `{"z":null,"appl.name":"CGW","\"":null}`},
	}
	for _, tt := range tests {
		for _, size := range []int{1, 1000} {
			tokens := tokensOf(tt.opts, tt.in, size)
			require.Len(t, tokens, 1, tt.in)
			assert.Equal(t, tt.forPrinter != "", tokens[0].Kind != Answered, tt.in)
			assert.Equal(t, tt.forPrinter, string(tokens[0].Bytes))
			assert.Equal(t, tt.answer, string(tokens[0].Answer))
		}
	}
}

func TestWhatIsNoWholeQueryIsData(t *testing.T) {
	long := strings.Repeat("a", maxHeld)
	for _, in := range []string{`{"a":null}`, `{}{"a"}`, `{}{"a":null]`, `{}{"` + long + `":null}`, `! U1 getvar "` + long + "\"\r\n"} {
		assert.Equal(t, in, outline(tokensOf(withPrinter, in, 1)))
		assert.Equal(t, in+ran, scanCut(withPrinter, in+atrEnd, 7).text.String())
	}
}

func TestThePrintersNameIsReplacedInItsReply(t *testing.T) {
	const reply = "{\r\n \"appl.names\":\"x\",\"a\":\"appl.name\",\r\n \"appl.name\" : %s,\"b\":\"c\"}"
	for _, query := range []string{`{}{"a":null,"appl.name":null}`, `{}{"appl":null}`} {
		for _, size := range []int{1, 1000} {
			rewrite := tokensOf(withPrinter, query, 1000)[0].Rewrite
			var got []byte
			for piece := range slices.Chunk(fmt.Appendf(nil, reply, `"V85\".20\\"`), size) {
				got = append(got, rewrite(piece)...)
			}
			assert.Equal(t, fmt.Sprintf(reply, `"CGW"`), string(got))
		}
	}
	assert.Nil(t, tokensOf(Options{Printer: true}, `{}{"appl":null}`, 1)[0].Rewrite, "the printer's own name is wanted")
}
