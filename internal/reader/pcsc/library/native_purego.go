//go:build darwin || (linux && pcsclib)

package library

import "github.com/ebitengine/purego"

type char = byte

const textSuffix = ""

func encode(s string) []char { return []char(s) }
func decode(s []char) string { return string(s) }

func openLibrary() (find func(name string) (uintptr, error), err error) {
	library, err := purego.Dlopen(libraryPath, purego.RTLD_NOW|purego.RTLD_LOCAL)
	return func(name string) (uintptr, error) { return purego.Dlsym(library, name) }, err
}

// The directive keeps what the arguments point to alive and in place.
//
//go:uintptrescapes
func call(function uintptr, args ...uintptr) uint32 {
	result, _, _ := purego.SyscallN(function, args...)
	return uint32(result)
}
