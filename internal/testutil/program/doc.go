// Package program builds scardgw for tests, and runs it and other programs. It
// needs Linux.
package program
