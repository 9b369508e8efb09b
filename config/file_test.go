package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"scardgw/config"
)

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "# Empfang\nname: Büro\nreader: towitoko:COM3\nlisten:\n  - 127.0.0.1:6101\n"
	want := file(clean).must(t)
	require.Equal(t, "Büro", want.Readers[0].Name)

	windows := strings.TrimSpace(strings.ReplaceAll(clean, "\n", "\r\n"))
	utf16 := func(order unicode.Endianness) string {
		text, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(windows)
		require.NoError(t, err)
		return text
	}
	for name, text := range map[string]string{
		"CRLF":            windows,
		"CR":              strings.ReplaceAll(clean, "\n", "\r"),
		"byte-order mark": "\uFEFF" + windows,
		"UTF-16 LE":       utf16(unicode.LittleEndian),
		"UTF-16 BE":       utf16(unicode.BigEndian),
		"Latin-1 comment": "# f\xfcr\n" + clean,
		"no-break spaces": strings.ReplaceAll(clean, " ", "\u00A0"),
		"letter case":     strings.NewReplacer("name", "Name", "reader: towitoko", "READER: Towitoko").Replace(clean),
		"document marks":  "---\n" + clean + "---\n",
		"JSON":            `{"name": "Büro", "reader": "towitoko:COM3", "listen": ["127.0.0.1:6101"]}`,
	} {
		t.Run(name, func(t *testing.T) { assert.Equal(t, want, file(text).must(t)) })
	}
}

func TestFileOfCommentsGivesTheDefaults(t *testing.T) {
	assert.Equal(t, input{}.must(t), file("# reader: sim\n").must(t))
}

func TestAliases(t *testing.T) {
	readers := file(`
readers:
  - {name: a, listen: "127.0.0.1:1", allow: &office [10.0.0.0/8]}
  - {name: b, listen: "127.0.0.1:2", allow: *office}
`).must(t).Readers
	require.Len(t, readers[1].Allow, 1)
	assert.Equal(t, "10.0.0.0/8", readers[1].Allow[0].String())
}

func TestBadFiles(t *testing.T) {
	run(t, map[string]refusal{
		"missing":       {args("--config=absent.yaml"), "--config: open absent.yaml"},
		"missing, env":  {env("SCARDGW_CONFIG", "absent.yaml"), "SCARDGW_CONFIG: open absent.yaml"},
		"too large":     {file(strings.Repeat("#", 1<<20+1)), "larger than"},
		"syntax":        {file("name: a\nreader: towitoko: COM3"), "gw.yaml: yaml: line 2"},
		"tab":           {file("listen:\n\t- :9100"), "spaces, not tabs"},
		"bare pcsc:":    {file("reader: pcsc:\n"), `as in "pcsc:"`},
		"bare IPv6":     {file("listen: [::1]:9100"), "IPv6 address in quotes"},
		"code fence":    {file("```yaml\nname: a\n```"), "remove the ``` lines"},
		"no space":      {file("reader:sim"), "with a space after the colon"},
		"Latin-1 value": {file("name: B\xfcro"), "gw.yaml:1: name: bad value"},
		"twice":         {file("allow: 10.0.0.1\nAllow: 10.0.0.2"), "gw.yaml:2: allow is already set on line 1"},
		"two documents": {file("name: a\n---\nname: b"), "gw.yaml:2: a second YAML document"},
		"nested value":  {file("printer:\n  host: zebra"), "gw.yaml:2: printer: expected plain text"},
		"alias loop":    {file("listen: &a [*a]"), "listen: expected plain text"},
		"merge key":     {file("readers:\n- &a {name: a}\n- <<: *a"), "gw.yaml:3: YAML merge keys"},
		"no entries":    {file("readers: []"), "at least one entry"},
		"no list":       {file("readers:\n  name: a"), "at least one entry"},
		"bare entry":    {file("readers:\n- sim"), `gw.yaml:2: expected lines of the form "key: value"`},
		"process key":   {file("readers:\n- log-level: debug"), "gw.yaml:2: log-level is for the whole process"},
	})
}

func FuzzFile(f *testing.F) {
	f.Add("reader: sim\nlisten: [':1', '[::1]:2']\nallow: 10.0.0.0/8\nbusy-timeout: 1s\n---\n")
	f.Add("readers:\n- &a {name: a, reader: 'gemcore:COM1', printer: COM2}\n- *a\n")
	path := filepath.Join(f.TempDir(), "gw.yaml")
	f.Fuzz(func(t *testing.T, text string) {
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		flags := newFlags()
		require.NoError(t, flags.Set("config", path))
		cfg, err := config.Load(flags)
		if err != nil {
			require.ErrorContains(t, err, "gw.yaml")
			return
		}
		require.NotEmpty(t, cfg.Readers)
		for _, r := range cfg.Readers {
			require.NotEmpty(t, r.Driver)
			require.True(t, len(r.Listen) > 0 || r.Serial.Device != "")
		}
	})
}

func TestAWindowsPathInDoubleQuotes(t *testing.T) {
	_, err := file(`tls-key: "C:\Program Files\scardgw\key.pem"`).load(t)
	assert.ErrorContains(t, err, "without double quotes")
}

func TestLargeFilesGetShortErrors(t *testing.T) {
	for name, c := range map[string]struct{ text, want string }{
		"too many readers": {"readers:\n" + strings.Repeat("- {}\n", 20_000), "the list has 20000 entries, and the limit is 1024"},
		"empty readers":    {"readers:\n" + strings.Repeat("- {}\n", 1024), "there are more mistakes"},
		"null readers":     {"readers:\n" + strings.Repeat("-\n", 1024), "there are more mistakes"},
		"unknown keys":     {strings.Repeat("x: 1\n", 20_000), "there are more mistakes"},
		"listeners":        {"listen: " + strings.Repeat("127.0.0.1:0,", 5000), "the limit of 4096 addresses"},
		"a long value":     {"slot: " + strings.Repeat("x", 100_000), "expected a whole number"},
		"aliases": {
			"allow: &a " + strings.Repeat("10.0.0.1,", 1000) + "\nreaders:\n" + strings.Repeat("- allow: *a\n", 1000),
			"aliases make the settings larger",
		},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := file(c.text).load(t)
			require.ErrorContains(t, err, c.want)
			assert.Less(t, len(err.Error()), 5000)
		})
	}
}

func TestQueuesTheSpoolAndExactSessions(t *testing.T) {
	cfg := file(`
spool-dir: jobs
require-atr: yes
readers:
  - {name: a, listen: "127.0.0.1:1", printer: "queue:Labels"}
  - {name: b, listen: "127.0.0.1:2", printer: "Queue: Labels", printer-baud: 19200, require-atr: off}
  - {name: c, listen: "127.0.0.1:3", printer: 'queue:\\server\ZDesigner GK420d'}
  - {name: d, listen: "127.0.0.1:4", printer: "queue:9100"}
`).must(t)
	for i, want := range []config.Printer{{Queue: "Labels"}, {Queue: "Labels"}, {Queue: `\\server\ZDesigner GK420d`}, {Address: "queue:9100"}} {
		assert.Equal(t, want, cfg.Readers[i].Printer)
		assert.Equal(t, i != 1, cfg.Readers[i].RequireATR)
	}

	path := filepath.Join(t.TempDir(), "gw.yaml")
	require.NoError(t, os.WriteFile(path, []byte("spool-dir: jobs"), 0o600))
	assert.Equal(t, filepath.Join(filepath.Dir(path), "jobs"), input{args: []string{"--config", path}}.must(t).SpoolDir)
	assert.Empty(t, input{args: []string{"--config", path, "--spool-dir", ""}}.must(t).SpoolDir)
	assert.Equal(t, "jobs", args("--spool-dir jobs").must(t).SpoolDir)

	run(t, map[string]refusal{
		"no name":          {args("--printer queue:"), "a queue needs its name"},
		"a control code":   {args("--printer queue:a\x1Bb"), "printable"},
		"a reader's spool": {file("readers:\n- spool-dir: x"), "move it to the top level"},
		"a home folder":    {file("spool-dir: ~/jobs"), "write the path in full"},
		"no toggle":        {file("require-atr: always"), "expected true or false"},
	})
}

func TestATLSFileMayLieInAFolderNamedTilde(t *testing.T) {
	cfg := args("--tls-cert ~/cert.pem --tls-key ~/key.pem").must(t)
	assert.Equal(t, "~/cert.pem", cfg.Readers[0].TLS.CertFile)
}
