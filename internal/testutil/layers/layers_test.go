// Package layers holds the imports of the product to the picture in docs/architecture.md.
package layers

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// layers go from left to right. A part is a folder and all below it, and imports
// only itself and the parts on its right. What is not listed is a leaf, which
// imports only leaves.
var layers = [][]string{
	{"internal/testutil"},
	{"cmd"},
	{"internal/cli", "internal/status", "internal/discovery", "internal/reader"},
	{"internal/server", "internal/sim"},
	{"internal/printer", "config"},
	{"internal/stream", "metrics", "engine"},
	{"internal/cpucard"},
	{"scard", "t1", "internal/t0", "internal/memcard"},
	{"towitoko", "internal/carddata"},
	{"internal/activation"},
	{"internal/iso7816", "internal/serialport"},
}

// onlyFor narrows who may import a part, beyond its place.
var onlyFor = map[string][]string{
	"internal/sim": {"cmd", "internal/reader", "internal/testutil"},
	"towitoko":     {"cmd", "internal/reader", "engine", "internal/memcard", "internal/testutil"},
	"engine":       {"cmd", "internal/reader", "internal/server", "internal/status", "internal/testutil"},
}

func partOf(pkg string) (part string, layer int) {
	for i, parts := range layers {
		for _, part := range parts {
			if pkg == part || strings.HasPrefix(pkg, part+"/") {
				return part, i
			}
		}
	}
	return "a leaf", len(layers)
}

func mayImport(importer, imported string) bool {
	from, fromLayer := partOf(importer)
	to, toLayer := partOf(imported)
	switch users, isNarrowed := onlyFor[to]; {
	case from == to:
		return true
	case from == "internal/sim":
		return toLayer == len(layers) // it shares no protocol code with the drivers
	case to == "internal/sim" && strings.HasPrefix(importer, "internal/reader/"):
		return false // only the table of drivers wires it in
	case isNarrowed && !slices.Contains(users, from):
		return false
	}
	return fromLayer < toLayer
}

func TestTheRule(t *testing.T) {
	assert.True(t, mayImport("internal/server", "engine"))
	for _, pair := range [][2]string{
		{"engine", "internal/reader/gemcore"}, {"towitoko", "engine"}, {"internal/memcard", "internal/cli/dump"},
		{"internal/sim/card", "t1"}, {"internal/reader/gemcore", "internal/sim"}, {"cmd/scardgw", "internal/testutil/program"},
		{"internal/trace", "scard"}, {"internal/printer", "engine"},
	} {
		assert.False(t, mayImport(pair[0], pair[1]), pair)
	}
}

func TestImportsPointFromLeftToRight(t *testing.T) {
	root, checked := os.DirFS("../../.."), 0
	require.NoError(t, fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (name == ".git" || name == ".build"):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go"), strings.HasSuffix(name, "_test.go"):
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), path.Join("../../..", name), nil, parser.ImportsOnly)
		require.NoError(t, err)
		for _, spec := range file.Imports {
			if imported, ok := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "scardgw/"); ok {
				checked++
				assert.True(t, mayImport(path.Dir(name), imported), "%s imports %s", name, imported)
			}
		}
		return nil
	}))
	assert.Greater(t, checked, 100)
}
