package logging

import (
	"fmt"
	"io"
	"os"
	"syscall"
)

// isJournal follows systemd.exec(5). The variable alone proves nothing, because
// a process whose output is redirected inherits it too.
func isJournal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}
