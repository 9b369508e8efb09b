// Package wine runs Windows programs under Debian 12's Wine 8, for tests on
// Linux. It needs the packages wine64, gcc and gcc-mingw-w64-x86-64-win32.
//
// Wine leaves daemons behind, so a test first calls [program.Isolate]. SIGINT
// reaches a program as Ctrl-C, and SIGTERM just kills it.
package wine
