package config_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

// captures returns the first group of each match.
func captures(pattern, text string) []string {
	var found []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func blocks(language, page string) []string { return captures("(?s)```"+language+"\n(.*?)```", page) }

// settingFlags returns the flags in the order of their definition, less --config.
func settingFlags() (found []*pflag.Flag) {
	flags := newFlags()
	flags.SortFlags = false
	flags.VisitAll(func(f *pflag.Flag) { found = append(found, f) })
	return found[1:]
}

func TestTheManualListsEverySetting(t *testing.T) {
	rows := regexp.MustCompile("(?m)^\\| `([a-z-]+)` \\| (.+?) \\| (.+?) \\|").FindAllStringSubmatch(read(t, "../docs/settings.md"), -1)
	flags := settingFlags()
	require.Len(t, rows, len(flags))
	for i, flag := range flags {
		t.Run(flag.Name, func(t *testing.T) {
			key, defaultText, scope := rows[i][1], rows[i][2], rows[i][3]
			require.Equal(t, flag.Name, key)
			if value := strings.Trim(flag.DefValue, "[]"); value != "" {
				assert.Equal(t, "`"+value+"`", defaultText)
			} else if defaultText != "none" {
				assert.Contains(t, flag.Usage, "default: "+defaultText+")")
			}

			_, beside := file(key + ":\nreaders: [{}]").load(t)
			_, inside := file("readers:\n- " + key + ":").load(t)
			want := "each"
			if beside != nil && strings.Contains(beside.Error(), "belongs to one reader") {
				want = "one"
			} else if inside != nil && strings.Contains(inside.Error(), "whole process") {
				want = "process"
			}
			assert.Equal(t, want, scope)
		})
	}
}

func TestTheManualsExamples(t *testing.T) {
	page := read(t, "../docs/settings.md")
	files, commands, messages := blocks("yaml", page), blocks("sh", page), blocks("text", page)
	require.Len(t, files, 2)
	require.Len(t, commands, 1)
	assert.Equal(t, args(strings.TrimPrefix(commands[0], "scardgw serve")).must(t), file(files[0]).must(t))
	assert.Len(t, file(files[1]).must(t).Readers, 3)

	_, unknown := file("listne: :9100").load(t)
	_, bad := env("SCARDGW_IDLE_TIMEOUT", "30").load(t)
	require.Error(t, unknown)
	require.Error(t, bad)
	assert.Equal(t, []string{unknown.Error() + "\n" + bad.Error() + "\n"}, messages)
}

func TestTheExampleFile(t *testing.T) {
	text := read(t, "../deploy/scardgw.yaml")
	assert.Equal(t, file("spool-dir: /var/lib/scardgw").must(t), file(text).must(t), "as shipped, it only turns the spool on")

	var keys []string
	for _, flag := range settingFlags() {
		keys = append(keys, flag.Name)
	}
	assert.ElementsMatch(t, keys, captures(`(?m)^#?([a-z-]+):`, text))
	all := strings.Join(captures(`(?m)^#([a-z].*)`, text), "\n")
	assert.Equal(t, "towitoko", file(all).must(t).Readers[0].Driver)

	_, list, _ := strings.Cut(text, "#   readers:")
	assert.Len(t, file("readers:"+strings.ReplaceAll(list, "#", "")).must(t).Readers, 2)
}
