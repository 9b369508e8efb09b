//go:build interop

package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

var (
	consoleBlock = regexp.MustCompile("(?ms)^```console\n(.*?)^```")
	prompt       = regexp.MustCompile(`(?m)^\$ `)
	// A block that needs more than a plain "scardgw serve" starts with its own.
	ownGateway = regexp.MustCompile(`^scardgw serve (.*) &\n`)
)

// TestDocExamples runs each console block of the manual, in which "$ " starts a
// command and the rest is its output, against a fresh gateway. It needs nc and curl.
func TestDocExamples(t *testing.T) {
	pages, err := filepath.Glob("../../../docs/*.md")
	require.NoError(t, err)
	var blocks int
	for _, page := range append(pages, "../../../README.md") {
		if page == tutorial {
			continue // its blocks follow on from each other
		}
		text, err := os.ReadFile(page)
		require.NoError(t, err)
		for i, block := range consoleBlock.FindAllStringSubmatch(string(text), -1) {
			blocks++
			t.Run(fmt.Sprint(filepath.Base(page), "#", i+1), func(t *testing.T) {
				t.Parallel()
				runExample(t, prompt.Split(block[1], -1)[1:])
			})
		}
	}
	require.NotZero(t, blocks)
}

func runExample(t *testing.T, steps []string) {
	var args []string
	if own := ownGateway.FindStringSubmatch(steps[0]); own != nil {
		args, steps = strings.Fields(own[1]), steps[1:]
	}
	g, dir := serve(t, args...), t.TempDir()
	g.Await(1, "reader is up")
	// The gateway has free ports in place of its default ones.
	ports := strings.NewReplacer("127.0.0.1 9100", strings.Replace(g.Addr, ":", " ", 1), "http://127.0.0.1:9101", g.URL)
	prelude := fmt.Sprintf(`scardgw() { case $1 in atr|send|run|dump) %[1]q "$1" --addr %[2]s "${@:2}";; *) %[1]q "$@";; esac; }`, program.Build(t).Path, g.Addr)
	for _, step := range steps {
		line, want, _ := strings.Cut(step, "\n")
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		shell := exec.CommandContext(ctx, "bash", "-c", prelude+"\n"+ports.Replace(line))
		shell.Dir = dir
		got, _ := shell.CombinedOutput()
		cancel()
		require.Equal(t, strings.TrimSpace(want), strings.TrimSpace(string(got)), line)
	}
}
