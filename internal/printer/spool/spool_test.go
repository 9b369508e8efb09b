package spool

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"scardgw/internal/testutil/hextest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var came = time.Unix(1_700_000_000, 5)

func mustOpen(t *testing.T, dir string, d disk) (*Spool, []Found) {
	t.Helper()
	s, found, err := open(dir, d)
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s, found
}

func trySave(s *Spool, data string) (*File, error) {
	return s.Save(Job{s.NextNumber(), "till", "lp", came}, [][]byte{[]byte(data[:1]), nil, []byte(data[1:])}, Synced)
}

func save(t *testing.T, s *Spool, data string) *File {
	t.Helper()
	f, err := trySave(s, data)
	require.NoError(t, err)
	return f
}

// nextRun tells what a gateway would make of the folder, were this one killed now.
func nextRun(t *testing.T, dir string) (prints []string, lost int) {
	t.Helper()
	found, _, err := newSpool(dir, nil).scan()
	require.NoError(t, err)
	for _, job := range found {
		if job.Lost != nil {
			assert.Nil(t, job.Data)
			lost++
		} else {
			prints = append(prints, string(job.Data))
		}
	}
	return prints, lost
}

func names(t *testing.T, dir string) (all []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, entry := range entries {
		if entry.Name() != "scardgw.lock" {
			all = append(all, entry.Name())
		}
	}
	return all
}

func TestTheNextRunFindsJobsInOrderAndKnowsWhichHadBegun(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state", "spool")
	s, found := mustOpen(t, dir, systemDisk{})
	require.Empty(t, found)
	var files []*File
	for _, data := range "abcdefghijk" {
		files = append(files, save(t, s, string(data)+"!"))
	}
	require.NoError(t, files[0].Remove())
	require.NoError(t, files[0].Keep(), "too late, and without effect")
	require.NoError(t, files[1].Begin())
	require.NoError(t, files[2].Begin())
	require.NoError(t, files[2].Keep())
	s.Close()

	s, found = mustOpen(t, dir, systemDisk{})
	require.Len(t, found, 10)
	assert.Equal(t, Job{2, "till", "lp", came}, found[0].Job)
	require.ErrorIs(t, found[0].Lost, ErrBegun)
	var prints string
	for _, job := range found {
		prints += string(job.Data)
		require.NoError(t, job.File.Remove())
	}
	assert.Equal(t, "c!d!e!f!g!h!i!j!k!", prints)
	assert.EqualValues(t, 12, s.NextNumber())
	assert.Empty(t, names(t, dir))
}

func TestTheFolderAndItsFilesArePrivate(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no modes")
	}
	dir := filepath.Join(t.TempDir(), "spool")
	s, _ := mustOpen(t, dir, systemDisk{})
	for _, path := range []string{dir, save(t, s, "label").path} {
		info, err := os.Stat(path)
		require.NoError(t, err)
		assert.Zero(t, info.Mode().Perm()&0o077, path)
	}
}

func TestOneGatewayOwnsAFolder(t *testing.T) {
	dir := t.TempDir()
	s, _ := mustOpen(t, dir, systemDisk{})
	_, _, err := Open(dir)
	require.ErrorIs(t, err, ErrInUse)
	s.Close()
	_, err = trySave(s, "late")
	require.ErrorIs(t, err, os.ErrClosed)
	mustOpen(t, dir, systemDisk{})
}

// firstFormat is job 1 of the reader "till" and the printer "lp", with the data "label".
const firstFormat = "53434152444A4F4200000001B4D0513557" +
	"000000000000000117979CFE362A0005000000050EA750E80004000274696C6C6C7064EB89BC" +
	"6C6162656C"

func TestTheFormatIsAsTheManualSays(t *testing.T) {
	s, _ := mustOpen(t, t.TempDir(), systemDisk{})
	content, err := os.ReadFile(save(t, s, "label").path)
	require.NoError(t, err)
	assert.Equal(t, hextest.Bytes(firstFormat), content)
	assert.Equal(t, []string{"000000000000000001.scardjob"}, names(t, s.dir))
}

func TestAnyDamageLosesTheJob(t *testing.T) {
	dir, whole := t.TempDir(), hextest.Bytes(firstFormat)
	spoilt := [][]byte{append(slices.Clone(whole), 0), make([]byte, len(whole))}
	for i := range whole {
		spoilt = append(spoilt, whole[:i])
		for bit := range 8 {
			flipped := slices.Clone(whole)
			flipped[i] ^= 1 << bit
			spoilt = append(spoilt, flipped)
		}
	}
	f := (&Spool{dir: dir}).file(1)
	for _, content := range spoilt {
		require.NoError(t, os.WriteFile(f.path, content, 0o600))
		found := f.load(maxData)
		require.ErrorIs(t, found.Lost, ErrDamaged, "% X", content)
		require.Nil(t, found.Data)
		require.Contains(t, []Job{{Number: 1}, {1, "till", "lp", came}}, found.Job)
	}
}

func TestACopyOfAFileDoesNotPrintAgain(t *testing.T) {
	s := &Spool{dir: t.TempDir()}
	for _, number := range []uint64{1, 2} {
		require.NoError(t, os.WriteFile(s.file(number).path, hextest.Bytes(firstFormat), 0o600))
	}
	prints, lost := nextRun(t, s.dir)
	assert.Equal(t, []string{"label"}, prints)
	assert.Equal(t, 1, lost)
}

func TestANewerFormatIsLeftAlone(t *testing.T) {
	s := &Spool{dir: t.TempDir()}
	newer := withSum(binary.BigEndian.AppendUint32([]byte(magic), version+1))
	require.NoError(t, os.WriteFile(s.file(7).path, newer, 0o600))
	for range 2 {
		_, _, err := Open(s.dir)
		require.ErrorIs(t, err, ErrNewer)
		require.ErrorContains(t, err, "000000000000000007.scardjob")
	}
}

func TestOpenClearsAwayItsDraftsAndNothingElse(t *testing.T) {
	dir := t.TempDir()
	foreign := []string{"000000000000000001.scardjob.bak", "1.scardjob", "notes.tmp"}
	for _, name := range append(foreign, "000000000000000003.scardjob.tmp") {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte("x"), 0o600))
	}
	const folder = "000000000000000004.scardjob"
	require.NoError(t, os.Mkdir(filepath.Join(dir, folder), 0o700))
	s, found := mustOpen(t, dir, systemDisk{})
	assert.Empty(t, found)
	assert.ElementsMatch(t, append(foreign, folder), names(t, dir))
	assert.EqualValues(t, 5, s.NextNumber())
}
