package library

import (
	"syscall"
	"unicode/utf16"

	"golang.org/x/sys/windows"
)

type (
	dword uint32
	char  = uint16
)

// textSuffix picks the functions that take UTF-16.
const textSuffix = "W"

func encode(s string) []char { return utf16.Encode([]rune(s)) }
func decode(s []char) string { return string(utf16.Decode(s)) }

func openLibrary() (find func(name string) (uintptr, error), err error) {
	dll := windows.NewLazySystemDLL("winscard.dll")
	return func(name string) (uintptr, error) {
		proc := dll.NewProc(name)
		if err := proc.Find(); err != nil {
			return 0, err
		}
		return proc.Addr(), nil
	}, dll.Load()
}

// The directive keeps what the arguments point to alive and in place.
//
//go:uintptrescapes
func call(function uintptr, args ...uintptr) uint32 {
	result, _, _ := syscall.SyscallN(function, args...)
	return uint32(result)
}
