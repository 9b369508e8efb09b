package config_test

import (
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/require"

	"scardgw/config"
)

func TestMain(m *testing.M) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(strings.ToUpper(name), "SCARDGW_") {
			os.Unsetenv(name)
		}
	}
	m.Run()
}

// input is what an operator gives. The file is gw.yaml in the working folder.
type input struct {
	args []string
	env  map[string]string
	file string
}

func args(line string) input { return input{args: strings.Fields(line)} }
func file(text string) input { return input{file: text} }

func env(name, value string) input { return input{env: map[string]string{name: value}} }

func newFlags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	config.AddFlags(flags)
	return flags
}

func (in input) load(t *testing.T) (config.Config, error) {
	t.Helper()
	for name, value := range in.env {
		t.Setenv(name, value)
	}
	if in.file != "" {
		t.Chdir(t.TempDir())
		require.NoError(t, os.WriteFile("gw.yaml", []byte(in.file), 0o600))
		in.args = append([]string{"--config", "gw.yaml"}, in.args...)
	}
	flags := newFlags()
	require.NoError(t, flags.Parse(in.args))
	return config.Load(flags)
}

func (in input) must(t *testing.T) config.Config {
	t.Helper()
	cfg, err := in.load(t)
	require.NoError(t, err)
	return cfg
}

// refusal is an input and a part of its error. An empty part means no error.
type refusal struct {
	in   input
	want string
}

func run(t *testing.T, cases map[string]refusal) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			if _, err := c.in.load(t); c.want == "" {
				require.NoError(t, err)
			} else {
				require.ErrorContains(t, err, c.want)
			}
		})
	}
}
