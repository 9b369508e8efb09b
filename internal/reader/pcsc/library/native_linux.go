//go:build pcsclib

package library

const libraryPath = "libpcsclite.so.1"

// dword is C's unsigned long.
type dword uint
