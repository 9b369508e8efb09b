package script

import (
	"errors"
	"fmt"
	"slices"
)

// FromArgs reads command-line arguments, which are either the pieces of one
// APDU or one APDU each. The length fields tell which. Where both readings fit
// it refuses, since a wrong guess would send a command that nobody meant.
func FromArgs(args []string, checks Checks) ([]Step, error) {
	var parts [][]byte
	for i, arg := range args {
		part, err := Hex(arg)
		if err != nil {
			return nil, fmt.Errorf("argument %d: %w", i+1, err)
		}
		if len(part) == 0 { // such as an unset shell variable
			return nil, fmt.Errorf("argument %d holds no hex digits", i+1)
		}
		parts = append(parts, part)
	}
	joined := [][]byte{slices.Concat(parts...)}
	if len(parts) < 2 || !slices.ContainsFunc(parts, func(p []byte) bool { return len(p) > 1 }) {
		return steps(joined, checks)
	}

	one, notOne := steps(joined, Strict)
	several, notSeveral := steps(parts, Strict)
	if notOne != nil {
		several, notSeveral = steps(parts, checks)
	}
	switch {
	case notOne == nil && notSeveral == nil:
		return nil, errors.New("the arguments fit both as one command and as one command each; " +
			"put quotes around all of them for one command, or use a script and `scardgw run` for several")
	case notOne == nil:
		return one, nil
	case notSeveral == nil:
		return several, nil
	}
	return nil, fmt.Errorf("the arguments are neither one command nor one command each; put quotes around each command\n"+
		"as one: %w\nas several: %w", notOne, notSeveral)
}

func steps(apdus [][]byte, checks Checks) ([]Step, error) {
	var list []Step
	for i, apdu := range apdus {
		err := checks.check(apdu)
		if err != nil && len(apdus) > 1 {
			err = fmt.Errorf("argument %d: %w", i+1, err)
		}
		if err != nil {
			return nil, err
		}
		list = append(list, Step{APDU: apdu})
	}
	return list, nil
}
