package config

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"
)

const (
	envPrefix   = "SCARDGW_"
	maxMistakes = 20
)

// Load reads the settings. The flags must have been added by [AddFlags], and
// parsed. An error has a line for each of the first mistakes, which starts with
// where the value came from.
func Load(flags *pflag.FlagSet) (Config, error) {
	cfg, err := load(flags)
	if all := mistakes(err); len(all) > maxMistakes {
		err = errors.Join(append(all[:maxMistakes], errors.New("there are more mistakes; mend these first"))...)
	}
	return cfg, err
}

// mistakes takes apart what [errors.Join] has put together.
func mistakes(err error) (all []error) {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return []error{err}
	}
	for _, err := range joined.Unwrap() {
		all = append(all, mistakes(err)...)
	}
	return all
}

func load(flags *pflag.FlagSet) (Config, error) {
	sources, err := newSources(flags)
	if err != nil {
		return Config{}, err
	}
	var file file
	if path := sources.get(keyConfig); path.texts[0] != "" {
		file, err = readFile(path)
		if err != nil {
			return Config{}, err
		}
		if err := sources.addFile(file.values); err != nil {
			return Config{}, err
		}
	}
	values := map[string]value{}
	for _, s := range settings {
		values[s.key] = sources.get(s.key)
	}

	var cfg Config
	top := entry{}
	errs := []error{top.apply(&cfg, values)}
	entries := []entry{top}
	if len(file.readers) > 0 {
		errs = append(errs, top.checkInheritable())
		entries = nil
	}
	for _, listed := range file.readers {
		e := entry{top.Reader, maps.Clone(top.values), listed.place}
		errs = append(errs, e.apply(&cfg, listed.values))
		entries = append(entries, e)
	}
	if err := errors.Join(errs...); err != nil {
		return Config{}, err
	}
	if err := check(cfg, top, entries); err != nil {
		return Config{}, err
	}
	for _, e := range entries {
		if e.Printer.Serial.Device == "" {
			e.Printer = Printer{Address: e.Printer.Address, Queue: e.Printer.Queue}
		}
		cfg.Readers = append(cfg.Readers, e.Reader)
	}
	return cfg, nil
}

// entry is a reader, with the origins of its settings.
type entry struct {
	Reader
	values map[string]value
	place  string // such as "gw.yaml:7"; empty unless it is in a readers list
}

func (e *entry) apply(cfg *Config, values map[string]value) error {
	if e.values == nil {
		e.values = map[string]value{}
	}
	var errs []error
	for _, s := range settings {
		v, ok := values[s.key]
		if !ok {
			continue
		}
		e.values[s.key] = v
		if err := s.apply(cfg, &e.Reader, v); err != nil {
			errs = append(errs, e.errorf(s.key, "%w", err))
		}
	}
	return errors.Join(errs...)
}

// origin says where a setting came from.
func (e *entry) origin(key string) string {
	switch v := e.values[key]; {
	case v.isGiven:
		return v.origin
	case e.place != "":
		return e.place + ": the default " + key
	}
	return "the default --" + key
}

func (e *entry) errorf(key, format string, args ...any) error {
	return fmt.Errorf("%s: %w", e.origin(key), fmt.Errorf(format, args...))
}

func (e *entry) checkInheritable() error {
	var errs []error
	for _, s := range settings {
		if s.scope == oneReader && e.values[s.key].isGiven {
			errs = append(errs, e.errorf(s.key, "it belongs to one reader, so it cannot stand beside a readers list; move it into an entry"))
		}
	}
	return errors.Join(errs...)
}

// sources lets viper choose between a setting's sources, and names the winner.
type sources struct {
	viper     *viper.Viper
	flags     *pflag.FlagSet
	variables map[string]string // the name of the variable that sets a key
}

func newSources(flags *pflag.FlagSet) (*sources, error) {
	s := &sources{viper.New(), flags, map[string]string{}}
	s.viper.AllowEmptyEnv(true) // an empty value turns a listener off
	keys := []string{keyConfig}
	for _, setting := range settings {
		keys = append(keys, setting.key)
	}
	for _, key := range keys {
		if err := s.viper.BindPFlag(key, flags.Lookup(key)); err != nil {
			return nil, fmt.Errorf("the flags lack those of AddFlags: %w", err)
		}
	}

	known := map[string]string{}
	for _, key := range keys {
		known[variableName(key)] = key
	}
	var errs []error
	for _, pair := range os.Environ() {
		name, _, _ := strings.Cut(pair, "=")
		upper := strings.ToUpper(name)
		key, isKnown := known[upper]
		switch {
		case !strings.HasPrefix(upper, envPrefix), isFromContainerPlatform(name):
		case upper == variableName(keyReaders):
			errs = append(errs, fmt.Errorf("%s: a readers list can only be in the file that %s names", name, variableName(keyConfig)))
		case !isKnown:
			errs = append(errs, fmt.Errorf("unknown variable %q%s", name, suggest(upper, maps.Keys(known))))
		case s.variables[key] != "":
			errs = append(errs, fmt.Errorf("%s and %s are the same setting; unset one", s.variables[key], name))
		default:
			s.variables[key] = name
			errs = append(errs, s.viper.BindEnv(key, name))
		}
	}
	return s, errors.Join(errs...)
}

func variableName(key string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(key, "-", "_"))
}

func (s *sources) addFile(values map[string]value) error {
	layer := map[string]any{}
	for key, v := range values {
		layer[key] = v
	}
	return s.viper.MergeConfigMap(layer)
}

func (s *sources) get(key string) value {
	var v value
	switch winner := s.viper.Get(key).(type) {
	case value:
		return winner
	case []string:
		v.texts = winner
	default:
		v.texts = []string{fmt.Sprint(winner)}
	}
	v.origin = s.variables[key]
	if s.flags.Changed(key) {
		v.origin = "--" + key
	}
	v.isGiven = v.origin != ""
	return v
}
