// Package crash tests the spool of the built program: through kills at random
// moments, and on a full disk. Its tests need Linux, and the tag soak:
//
//	go test -tags soak ./internal/testutil/crash -kills 1000 -seed 2
package crash
