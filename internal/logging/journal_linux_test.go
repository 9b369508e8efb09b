package logging

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestOnlyTheJournalGetsPriorities(t *testing.T) {
	for inodeOffset, want := range map[uint64]string{0: `^<6>time=.*\n<4>time=.*\n<3>time=.*\n$`, 1: `^(time=.*\n){3}$`} {
		file, err := os.Create(filepath.Join(t.TempDir(), "log"))
		require.NoError(t, err)
		var stat syscall.Stat_t
		require.NoError(t, syscall.Stat(file.Name(), &stat))
		t.Setenv("JOURNAL_STREAM", fmt.Sprintf("%d:%d", stat.Dev, stat.Ino+inodeOffset))
		stderr, err := unix.Dup(unix.Stderr)
		require.NoError(t, err)
		require.NoError(t, unix.Dup2(int(file.Fd()), unix.Stderr))
		synctest.Test(t, func(*testing.T) {
			log := New(os.Stderr, Options{})
			log.Info("a")
			log.Warn("b")
			log.Error("c")
			Flush(log)
		})
		require.NoError(t, errors.Join(unix.Dup2(stderr, unix.Stderr), unix.Close(stderr), file.Close()))
		got, err := os.ReadFile(file.Name())
		require.NoError(t, err)
		assert.Regexp(t, want, string(got))
	}
}
