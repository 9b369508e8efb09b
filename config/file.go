package config

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"scardgw/internal/textfile"
)

const (
	maxFileSize = 1 << 20
	maxReaders  = 1024
	// maxExpanded bounds the keys and values once each alias stands for its text.
	maxExpanded = 2 * maxFileSize
)

// file is the YAML file. It is read as nodes, not through viper's decoder, to
// keep line numbers and each value's text: as a YAML number, 8E1 would be 80.
type file struct {
	path    string
	values  map[string]value
	readers []listedReader
	errs    []error
	// expanded is how much text has been read, towards maxExpanded.
	expanded int
}

type listedReader struct {
	place  string
	values map[string]value
}

func readFile(path value) (file, error) {
	f := file{path: path.texts[0]}
	text, err := textfile.Read(f.path, maxFileSize)
	if err != nil {
		return f, fmt.Errorf("%s: %w", path.origin, err)
	}
	// Text that is copied from a web page has no-break spaces for spaces.
	text = strings.ReplaceAll(text, "\u00A0", " ")
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return f, errors.Join(f.errs...)
		case err != nil:
			return f, fmt.Errorf("%s: %w%s", f.path, err, syntaxHint(text))
		case isNull(document.Content[0]):
		case f.values != nil:
			return f, fmt.Errorf("%s: a second YAML document starts here; remove the --- line", f.place(&document))
		default:
			f.values = f.mapping(document.Content[0], true)
		}
	}
}

var (
	tabIndent   = regexp.MustCompile(`(?m)^ *\t[ \t]*[^#\s]`)
	endsInColon = regexp.MustCompile(`(?m)^[^#"'\n]*: +\w+:( |$)`)
	windowsPath = regexp.MustCompile(`(?m)^[^#\n]*"[A-Za-z]:\\`)
	bareIPv6    = regexp.MustCompile(`(?m)^[^#"'\n]*\[[0-9A-Fa-f:]+\]:\d`)
)

// syntaxHint explains the usual mistakes that YAML's own messages do not.
func syntaxHint(text string) string {
	switch {
	case tabIndent.MatchString(text):
		return " (indent with spaces, not tabs)"
	case strings.Contains("\n"+text, "\n```"):
		return " (remove the ``` lines)"
	case endsInColon.MatchString(text):
		return ` (put a value that ends in a colon in quotes, as in "pcsc:")`
	case windowsPath.MatchString(text):
		return " (write a Windows path without double quotes, in which a backslash is an escape)"
	case bareIPv6.MatchString(text):
		return ` (put an IPv6 address in quotes, as in "[::1]:9100")`
	}
	return ""
}

func (f *file) place(node *yaml.Node) string { return fmt.Sprintf("%s:%d", f.path, node.Line) }

func (f *file) addError(node *yaml.Node, format string, args ...any) {
	f.errs = append(f.errs, fmt.Errorf("%s: %s", f.place(node), fmt.Sprintf(format, args...)))
}

// goesOn counts a key or a value, and reports whether the file is still worth reading.
func (f *file) goesOn(node *yaml.Node) bool {
	if f.expanded > maxExpanded || len(f.errs) > maxMistakes {
		return false
	}
	f.expanded += len(node.Value) + 1
	if f.expanded > maxExpanded {
		f.addError(node, "aliases make the settings larger than the limit of %d bytes", maxExpanded)
	}
	return f.expanded <= maxExpanded
}

// mapping reads the top level or an entry of the readers list.
func (f *file) mapping(node *yaml.Node, isTop bool) map[string]value {
	values, lines := map[string]value{}, map[string]int{}
	if node.Kind != yaml.MappingNode {
		f.addError(node, `expected lines of the form "key: value", with a space after the colon`)
		return values
	}
	for pair := range slices.Chunk(node.Content, 2) {
		at, content := pair[0], resolve(pair[1])
		if !f.goesOn(at) {
			break
		}
		key := strings.ToLower(strings.TrimSpace(at.Value))
		s, isSetting := findSetting(key)
		isReadersList := isTop && key == keyReaders
		switch {
		case key == "<<":
			f.addError(at, "YAML merge keys are not supported; values at the top level are the defaults of every reader")
		case !isSetting && !isReadersList:
			f.addError(at, "unknown key %.200q%s", at.Value, suggest(key, slices.Values(fileKeys(isTop))))
		case lines[key] != 0:
			f.addError(at, "%s is already set on line %d", key, lines[key])
		case isReadersList:
			f.list(at, content)
		case s.scope == wholeProcess && !isTop:
			f.addError(at, "%s is for the whole process; move it to the top level", key)
		default:
			values[key] = value{f.texts(key, content), f.place(at) + ": " + key, filepath.Dir(f.path), true}
		}
		lines[key] = at.Line
	}
	return values
}

func fileKeys(isTop bool) []string {
	var keys []string
	for _, s := range settings {
		keys = append(keys, s.key)
	}
	if isTop {
		keys = append(keys, keyReaders)
	}
	return keys
}

func (f *file) list(at, node *yaml.Node) {
	if node.Kind != yaml.SequenceNode || len(node.Content) == 0 {
		f.addError(at, `%s: expected a list with at least one entry, each starting with "- "`, keyReaders)
		return
	}
	if len(node.Content) > maxReaders {
		f.addError(at, "%s: the list has %d entries, and the limit is %d", keyReaders, len(node.Content), maxReaders)
		return
	}
	for _, item := range node.Content {
		f.readers = append(f.readers, listedReader{f.place(item), f.mapping(resolve(item), false)})
	}
}

// texts reads a scalar or a list of scalars. Null is an empty value.
func (f *file) texts(key string, node *yaml.Node) []string {
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		items = node.Content
	}
	var texts []string
	for _, item := range items {
		item = resolve(item)
		switch {
		case !f.goesOn(item):
			return nil
		case item.Kind != yaml.ScalarNode:
			f.addError(item, "%s: expected plain text; put a value that holds brackets or a colon in quotes", key)
		case !isNull(item):
			texts = append(texts, item.Value)
		}
	}
	return texts
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }
