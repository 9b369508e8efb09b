// Package e2e tests the built program, against simulators on pseudo-terminals
// and over loopback. It has only tests, and they need Linux.
package e2e
