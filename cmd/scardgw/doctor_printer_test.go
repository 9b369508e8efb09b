package main

import (
	"bufio"
	"net"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/internal/printer/spool"
)

// examinePrinter runs the check on a printer that gives one reply and hangs up.
func examinePrinter(t *testing.T, applName, reply string) (findings []finding, received string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	lines := make(chan string, 1)
	go func() {
		defer close(lines)
		if conn, err := l.Accept(); err == nil {
			defer conn.Close()
			line, _ := bufio.NewReader(conn).ReadString('\n')
			for _, c := range []byte(reply) {
				_, _ = conn.Write([]byte{c})
			}
			lines <- line
		}
	}()
	var d doctor
	d.checkPrinter(t.Context(), config.Reader{ApplName: applName, Printer: config.Printer{Address: config.Address(l.Addr().String())}})
	return d.findings, <-lines
}

func TestDoctorWarnsOfAPrinterWithoutCPCL(t *testing.T) {
	for reply, want := range map[string]finding{
		`"line_print"`:     {Verdict: verdictOK, Detail: "takes CPCL"},
		`"CPCL"`:           {Verdict: verdictOK, Detail: "takes CPCL"},
		`"hybrid_xml_zpl"`: {Verdict: verdictWarn, Detail: `"hybrid_xml_zpl", but`},
		"\"\x1b[2Jzpl\"":   {Verdict: verdictWarn, Detail: `"\x1b[2Jzpl", but`},
		`"?"`:              {Verdict: verdictWarn, Detail: "does not name"},
		"":                 {Verdict: verdictWarn, Detail: "does not name"},
	} {
		findings, received := examinePrinter(t, "CSCARDGW", reply)
		assert.Equal(t, "! U1 getvar \"device.languages\"\r\n", received)
		require.Len(t, findings, 2)
		assert.Equal(t, verdictOK, findings[0].Verdict)
		assert.Equal(t, want.Verdict, findings[1].Verdict, reply)
		assert.Contains(t, findings[1].Detail, want.Detail)
	}
	findings, received := examinePrinter(t, "", "")
	assert.Len(t, findings, 1)
	assert.Empty(t, received, "the printer's own name selects its own language")
}

func TestDoctorChecksTheSpoolAndLeavesItAlone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state", "spool")
	expect := func(dir string, want verdict, detail string) {
		t.Helper()
		var d doctor
		d.checkSpool(newDoctorCommand(), dir)
		require.Len(t, d.findings, 1)
		assert.Equal(t, want, d.findings[0].Verdict)
		assert.Contains(t, d.findings[0].Detail, detail)
	}
	expect(dir, verdictOK, "holds 0")
	assert.NoDirExists(t, filepath.Dir(dir))

	s, _, err := spool.Open(dir)
	require.NoError(t, err)
	_, err = s.Save(spool.Job{Number: s.NextNumber()}, [][]byte{[]byte("label")}, spool.Synced)
	require.NoError(t, err)
	expect(dir, verdictFail, "another gateway")
	s.Close()
	expect(dir, verdictOK, "holds 1")
	files, err := filepath.Glob(filepath.Join(dir, "*"))
	require.NoError(t, err)
	require.Len(t, files, 1)
	expect(files[0], verdictFail, files[0])
}
