package stream

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// tokensOf returns the tokens of a stream that comes in pieces of a size.
func tokensOf(opts Options, in string, size int) (tokens []Token) {
	s := NewScanner(opts, func(t Token) {
		t.Bytes = bytes.Clone(t.Bytes)
		tokens = append(tokens, t)
	})
	for piece := range slices.Chunk([]byte(in), size) {
		s.Scan(piece)
	}
	s.End()
	return tokens
}

// outline writes a question as <bytes>, a Request as [bytes] and a Trailer as
// (bytes). It hides the one difference that cuts may make: where an LF goes.
func outline(tokens []Token) string {
	marks := map[Kind]string{
		Data: "%s", Status: "<%s>", Query: "<%s>", Request: "[%s]", Trailer: "(%s)",
		Answered: "%s«answered»", Command: "«%s»",
	}
	var text strings.Builder
	for _, token := range tokens {
		if token.Kind == Request && token.Shape == nil && token.Wait == 0 {
			fmt.Fprintf(&text, "%s[]", token.Bytes) // it is as much of a label as came last
		} else if mark, ok := marks[token.Kind]; ok {
			fmt.Fprintf(&text, mark, token.Bytes)
		}
	}
	return strings.NewReplacer("\r>(\n)", "\r\n>", "\r](\n)", "\r\n]", "\r)(\n)", "\r\n)").Replace(text.String())
}

func requireOutline(t *testing.T, in, want string) {
	t.Helper()
	for size := 1; size <= len(in); size++ {
		require.Equal(t, want, outline(tokensOf(withPrinter, in, size)), "%q in pieces of %d", in, size)
	}
}

const zplString = "\x02030,0,0\x03\r\n"

// Each question has an answer as its maker describes it, or none if its form is open.
var (
	shortQuestions = map[string]string{
		"\x1bh": "\x00", "\x1bv": "\x0C", "\x1bu\x00": "\x01", "\x1bu0": "\x00",
		"\x10\x04\x01": "\x16", "\x10\x04\x04": "\x72", "\x10\x04\x07\x01": "\x12",
		"\x1dr\x01": "\x03", "\x1dr2": "\x00", "\x1dI1": "\x20", "\x1dIC": "_TM-T88V\x00",
		"~HS": zplString + zplString + zplString, "\x10HS": zplString + zplString + zplString, "~hb": zplString,
		"~HI": "", "~HM": "", "~HD": "", "~HU": "", "~HQES": "", "^ee": "07,11\r\n",
	}
	longQuestions = map[string]string{
		"! U1 getvar \"a\"\r\n": `"b c"`, "! U1 getvar \"a\"\r": `""`, `{}{"a":null,"b": null }`: "{\r\n\"a\":\"}\\\"\",\"b\":{\"c\":\"!\"}}",
		"! U1 VERSION\r\n": "", "! u1 dir \n": "", "! U1 CHECKSUM\r\n": "", "! U1 TYPE A.FMT\r\n": "",
		"! UTILITIES\r\nVERSION\r\nPRINT\r\n": "", "! U\nDIR\ngetvar \"a\"\nEND\n": "",
		"! U1 MCR 80 T1 T2 T3\r\n": "", "! U1 MCR-QUERY\r\n": "",
		"^XA^HH^XZ": "", "\x1eXA\x1eHWE:*.*\x1eXZ": "", "^XA\r\n^HZa^FS\r\n^HFE:A.ZPL\r\n^xz": "",
		"@PJL INFO STATUS\r\n":                                       "@PJL INFO STATUS\r\nCODE=10001\r\n\f",
		"@PJL ECHO hello!\n":                                         "@PJL ECHO hello!\r\n\f",
		pjlExit + "@PJL INQUIRE COPIES\r\n":                          "@PJL INQUIRE COPIES\r\n1\r\n\f",
		pjlExit + "@PJL \r\n@PJL COMMENT a\n@PJL DINQUIRE PAPER\r\n": "@PJL DINQUIRE PAPER\r\nA4\r\n\f",
	}
)

func TestAQuestionIsOneTokenAndOpensNoJob(t *testing.T) {
	for _, questions := range []map[string]string{shortQuestions, longQuestions} {
		for question := range questions {
			requireOutline(t, question+question+atrEnd, "<"+question+"><"+question+">"+ran)
			requireOutline(t, "^XA^XZ"+question+"^XA^XZ", "^XA^XZ<"+question+">^XA^XZ")

			var tokens []Token
			NewScanner(withPrinter, func(t Token) { tokens = append(tokens, t) }).Scan([]byte(question))
			require.Len(t, tokens, 1, "%q is emitted at once", question)
			assert.Equal(t, Done, tokens[0].Progress, "%q", question)
			assert.Equal(t, question == "\x1bh", tokens[0].Kind == Status, "%q", question)
			if tokens[0].Answer == nil {
				assert.Equal(t, "<"+question+">", outline(tokensOf(Options{}, question, 100)), "without a printer")
			}
		}
	}
}

func TestOnlyAnUnmistakableQuestionEndsText(t *testing.T) {
	for question := range shortQuestions {
		last := tokensOf(withPrinter, "Total 9.80"+question, 100)[1]
		assert.True(t, last.MayBeData, "%q", question)
		assert.Equal(t, Text, last.Progress, "%q", question)
	}
	for question := range longQuestions {
		last := tokensOf(withPrinter, "Total 9.80\n"+question, 100)[1]
		assert.False(t, last.MayBeData, "%q", question)
		assert.Equal(t, Done, last.Progress, "%q", question)
	}
}

func TestShapesFindTheEndOfAnAnswer(t *testing.T) {
	others := map[string]string{"\x1bi": "\x40", "\x1bv": "RW420 V1\r\n\x00"}
	for _, questions := range []map[string]string{shortQuestions, longQuestions, others} {
		for question, answer := range questions {
			tokens := tokensOf(withPrinter, question+question, 1000)
			if answer == "" {
				assert.Nil(t, tokens[0].Shape, "%q", question)
				continue
			}
			require.True(t, tokens[0].Shape.Starts(answer[0]), "%q", question)
			n, isWhole := tokens[0].Shape.Take([]byte(answer + answer))
			assert.True(t, isWhole, "%q", question)
			assert.Equal(t, len(answer), n, "%q", question)
			for i := range len(answer) {
				n, isWhole := tokens[1].Shape.Take([]byte{answer[i]})
				require.Equal(t, 1, n)
				require.Equal(t, i == len(answer)-1, isWhole, "%q at %d", question, i)
			}
		}
	}
	for question, stray := range map[string]byte{"\x1bh": 'T', "\x10\x04\x01": 0x14, "~HS": '"', "! U1 getvar \"a\"\n": 0, `{}{"a":null}`: '"'} {
		assert.False(t, tokensOf(withPrinter, question, 100)[0].Shape.Starts(stray), "%q", question)
	}
}

func TestWhatFollowsAQuestion(t *testing.T) {
	const info = "@PJL INFO ID\r\n"
	for in, want := range map[string]string{
		"~HS\r\n\r\n":                   "<~HS>(\r\n)\r\n",
		"~HS\r~HS\n\n":                  "<~HS>(\r)<~HS>(\n)\n",
		"\x1bh\r\n^ee\n":                "<\x1bh>(\r\n)<^ee>(\n)",
		"^XA^HH^XZ\n":                   "<^XA^HH^XZ>(\n)",
		"{}{\"a\":null}\r\n":            "<{}{\"a\":null}>(\r\n)",
		"{}{\"appl.name\":null}\r\n":    "«answered»",
		"! U1 DIR\r\n\r\n":              "<! U1 DIR\r\n>\r\n",
		"\x10\x04\x01\n\x1dr1\r\n":      "<\x10\x04\x01>\n<\x1dr1>\r\n",
		info + pjlExit:                  "<" + info + ">(" + pjlExit + ")",
		info + pjlExit + "\r\n":         "<" + info + ">(" + pjlExit + ")(\r\n)",
		info + "@PJL\r\n" + pjlExit:     "<" + info + ">(@PJL\r\n)(" + pjlExit + ")",
		info + pjlExit + info:           "<" + info + "><" + pjlExit + info + ">",
		info + pjlExit + pjlExit + info: "<" + info + ">(" + pjlExit + ")<" + pjlExit + info + ">",
		info + pjlExit + "@PJL JOB\n":   "<" + info + ">" + pjlExit + "@PJL JOB\n",
		info + "x" + pjlExit:            "<" + info + ">x" + pjlExit,
	} {
		requireOutline(t, in, want)
	}
	assert.True(t, tokensOf(withPrinter, "x\x1bh\n", 100)[2].MayBeData, "the line end is data if its question is")
}

func TestWhatMayPrintOrChangeSomethingIsData(t *testing.T) {
	for _, in := range []string{
		"\x1da\xFF", "\x10\x05\x01", "\x10\x04\x00", "\x1dr\x09", "\x1bV", "Total 9.80\n\x1bi", "~JA", "~WC", "~HQ", "^XA^XZ", "^XA^HH",
		"! U1 MCR CAN\r\n", "! U1 MCR 0 T2 QUERY\r\n", "! U1 DIRT\r\n", "! U1 DEL A.FMT\r\n",
		"! U\r\nVERSION\r\nDEL A.FMT\r\nPRINT\r\n", "! U\r\nPRINT\r\n", "^XA^DFR:A.ZPL^FS^HV1^XZ",
		pjlExit + "@PJL\r\n@PJL SET COPIES=2\r\n" + pjlExit, "@PJL INFORM\r\n", "@PJL USTATUS DEVICE=ON\r\n",
	} {
		requireOutline(t, in, in)
	}
	requireOutline(t, "\x1bi", "<\x1bi>")
}

func TestNothingInAPayloadOrATextBlockIsAQuestion(t *testing.T) {
	for _, questions := range []map[string]string{shortQuestions, longQuestions} {
		for question := range questions {
			for _, start := range []string{"CG 99 99 0 0 ", "\x1d(k\xFF\x00", header + "ML 47\r\n", "! DF A\r\n", "{}--M\r\n\r\n"} {
				in := start + question
				assert.Equal(t, in, outline(tokensOf(withPrinter, in, 3)))
			}
		}
	}
	requireOutline(t, "^XA^FD~HS^FS~HS^XZ", "^XA^FD~HS^FS<~HS>^XZ")
}

func TestACancelledSwipeEndsItsWait(t *testing.T) {
	tokens := tokensOf(withPrinter, "! U1 mcr-can\r\n", 100)
	require.Len(t, tokens, 1)
	assert.Equal(t, Request, tokens[0].Kind)
	assert.Equal(t, EndsWait, tokens[0].Wait)
}

func TestJobsInOneCallCanBeKeptApart(t *testing.T) {
	const zpl, cpcl = "^XA^FDa^FS^XZ", "! 0 200 200 210 1\r\nPRINT\r\n"
	var got []string
	s := NewScanner(withPrinter, func(token Token) { got = append(got, string(token.Bytes)) })
	s.SeparateJobs(3)
	s.Scan([]byte("\r\n" + zpl + "\r\n" + cpcl + zpl + zpl + zpl))
	assert.Equal(t, []string{"\r\n" + zpl + "\r\n", cpcl, zpl, zpl + zpl}, got)
}

func TestAJobWithAnAnswerIsARequest(t *testing.T) {
	for _, in := range []string{
		`{}{"print.tone":"40"}`, `{}{"a":null,"b":0}`, `{}{"appl.name":"x"}`, "! U1 MCR 80 T2 ECHO\r\n", "! U1 MCR 8 MULTIPLE\n",
	} {
		requireOutline(t, in, "["+in+"]")
	}
	for _, in := range []string{"^XA^FN1^RFR^FS^HV1^XZ", "^XA^HH^FDx^FS^XZ", "^XA^MD10^hh^XZ", "^XA^HR^XZ"} {
		requireOutline(t, in+"\r\n^XA^XZ", in+"[](\r\n)^XA^XZ")
	}
	setting := tokensOf(withPrinter, `{}{"print.tone":"40"}`, 100)[0]
	assert.JSONEq(t, `{"print.tone":null}`, string(setting.Answer))
	assert.NotNil(t, setting.Shape)
	assert.NotNil(t, setting.Rewrite)
}

func TestASwipeMayTakeItsTime(t *testing.T) {
	for ticks, want := range map[string]time.Duration{
		"80": 10 * time.Second, "1": 125 * time.Millisecond, "0": 24 * time.Hour, "99999999999999999999999": 24 * time.Hour,
	} {
		assert.Equal(t, want, tokensOf(withPrinter, "! U1 MCR "+ticks+" T2\r\n", 100)[0].Wait)
	}
}

func TestAnUploadIsOneOpenJob(t *testing.T) {
	const upload = "{}--M4rk\r\nContent-Disposition: filename=\"E:A.TTF\"; action=\"store\"\r\n\r\n" +
		"^XA^XZ" + bait + "\x1bh^XA\r\n--M4rk\r\r\n--M4rk--"
	requireOutline(t, upload+"\r\n"+atrEnd, upload+"\r\n"+ran)
	r := newTranscript(withPrinter)
	r.send(upload[:3])
	for i := 3; i < len(upload); i++ {
		r.EndTextBlock()
		require.Equal(t, Open, r.progress, "at %d", i)
		r.send(upload[i : i+1])
	}
	assert.Equal(t, Done, r.progress)
	requireOutline(t, "{}-- a joke\r\n"+atrEnd, "{}-- a joke\r\n"+ran)
}
