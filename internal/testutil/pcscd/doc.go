// Package pcscd runs Debian's pcscd with vsmartcard's virtual reader, vpcd, or with
// libccid and simulated readers, for tests on Linux. vpcd listens on every interface
// and pcscd's socket has a fixed path, so a test first moves into namespaces of its own:
//
//	gateway, inside := pcscd.Isolate(t)
//	if !inside {
//		return
//	}
//	pcscd.Start(t, pcscd.Options{})
package pcscd
