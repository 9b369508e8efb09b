package spool

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var errDisk = errors.New("input/output error")

// faultyDisk is the system's, but for the calls that are set to fail or to hang.
type faultyDisk struct {
	mu     sync.Mutex
	fails  []string
	hangs  []string
	resume chan struct{}
	calls  []string
}

func (d *faultyDisk) set(fails, hangs string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.resume != nil {
		close(d.resume)
	}
	d.fails = strings.Fields(fails)
	d.hangs = strings.Fields(hangs)
	d.resume = make(chan struct{})
}

func (d *faultyDisk) do(name string, call func() error) error {
	d.mu.Lock()
	d.calls = append(d.calls, name)
	fails, hangs, resume := slices.Contains(d.fails, name), slices.Contains(d.hangs, name), d.resume
	d.mu.Unlock()
	if hangs {
		<-resume
	}
	if fails {
		return errDisk
	}
	return call()
}

func (d *faultyDisk) create(path string, parts [][]byte) error {
	return d.do("create", func() error { return systemDisk{}.create(path, parts) })
}

func (d *faultyDisk) syncFile(path string) error {
	return d.do("syncFile", func() error { return systemDisk{}.syncFile(path) })
}

func (d *faultyDisk) mark(path string, s state) error {
	return d.do("mark", func() error { return systemDisk{}.mark(path, s) })
}

func (d *faultyDisk) empty(path string) error {
	return d.do("empty", func() error { return systemDisk{}.empty(path) })
}

func (d *faultyDisk) rename(from, to string) error {
	return d.do("rename", func() error { return systemDisk{}.rename(from, to) })
}

func (d *faultyDisk) remove(path string) error {
	return d.do("remove", func() error { return systemDisk{}.remove(path) })
}

func (d *faultyDisk) syncFolder(dir string) error {
	return d.do("sync", func() error { return systemDisk{}.syncFolder(dir) })
}

const everything = "create mark empty rename remove syncFile sync"

func onFaultyDisk(t *testing.T, name string, test func(*testing.T, *Spool, *faultyDisk)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			d := &faultyDisk{}
			s, _ := mustOpen(t, t.TempDir(), d)
			defer d.set("", "")
			test(t, s, d)
		})
	})
}

func assertNothingPrints(t *testing.T, s *Spool) (lost int) {
	t.Helper()
	prints, lost := nextRun(t, s.dir)
	assert.Empty(t, prints)
	return lost
}

func recoverDisk(d *faultyDisk) {
	d.set("", "")
	time.Sleep(retryInterval)
	synctest.Wait()
}

func TestAJobGetsItsNameOnlyWhenItIsWhole(t *testing.T) {
	onFaultyDisk(t, "order", func(t *testing.T, s *Spool, d *faultyDisk) {
		save(t, s, "label")
		assert.Equal(t, []string{"create", "syncFile", "rename", "sync"}, d.calls)
	})
}

func TestAJobThatIsSavedInHasteWaitsForNoSync(t *testing.T) {
	onFaultyDisk(t, "order", func(t *testing.T, s *Spool, d *faultyDisk) {
		_, err := s.Save(Job{Number: s.NextNumber()}, [][]byte{[]byte("label")}, InHaste)
		require.NoError(t, err)
		assert.Equal(t, []string{"create", "rename"}, d.calls)
		prints, _ := nextRun(t, s.dir)
		assert.Equal(t, []string{"label"}, prints)
		s.Close()
		assert.Equal(t, []string{"create", "rename", "sync", "syncFile"}, d.calls)
	})
}

func TestAFailedSaveLeavesNothingToPrint(t *testing.T) {
	for _, step := range []string{"create", "syncFile", "rename", "sync"} {
		for kind, faults := range map[string][2]string{"fails": {step, ""}, "hangs": {"", step}} {
			onFaultyDisk(t, step+" "+kind, func(t *testing.T, s *Spool, d *faultyDisk) {
				d.set(faults[0], faults[1])
				_, err := trySave(s, "label")
				require.Error(t, err)
				assertNothingPrints(t, s)
				recoverDisk(d)
				assert.Empty(t, names(t, s.dir))
				save(t, s, "next")
			})
		}
	}
}

func TestBeginFindsAnotherWay(t *testing.T) {
	for fails, counted := range map[string]int{"create rename remove": 1, "mark": 1, "mark empty": 0} {
		onFaultyDisk(t, fails, func(t *testing.T, s *Spool, d *faultyDisk) {
			f := save(t, s, "label")
			d.set(fails, "")
			require.NoError(t, f.Begin())
			assert.Equal(t, counted, assertNothingPrints(t, s))
			d.set("", "")
			assert.Equal(t, strings.Contains(fails, "mark"), f.Keep() != nil, "Keep fails if the data is gone")
			require.NoError(t, f.Remove())
			assert.Empty(t, names(t, s.dir))
		})
	}
}

func TestAFileThatCannotBeRemovedDoesNotPrint(t *testing.T) {
	for fails, counted := range map[string]int{"remove": 0, "remove mark": 1} {
		onFaultyDisk(t, fails, func(t *testing.T, s *Spool, d *faultyDisk) {
			f := save(t, s, "label")
			d.set(fails, "")
			require.ErrorIs(t, f.Remove(), errDisk)
			assert.Equal(t, counted, assertNothingPrints(t, s))
			recoverDisk(d)
			assert.Empty(t, names(t, s.dir))
		})
	}
}

func TestAFailedBeginIsMadeUpFor(t *testing.T) {
	for when, wait := range map[string]func(*Spool){
		"later":    func(*Spool) { time.Sleep(2 * retryInterval) },
		"at Close": (*Spool).Close,
	} {
		onFaultyDisk(t, when, func(t *testing.T, s *Spool, d *faultyDisk) {
			f := save(t, s, "label")
			d.set(everything, "")
			require.ErrorIs(t, f.Begin(), errDisk)
			d.set("", "")
			wait(s)
			assert.Equal(t, 1, assertNothingPrints(t, s))
		})
	}
}

func TestAHangingDiskIsWaitedForOnce(t *testing.T) {
	onFaultyDisk(t, "many jobs", func(t *testing.T, s *Spool, d *faultyDisk) {
		var files []*File
		for range 2 * maxCalls {
			files = append(files, save(t, s, "label"))
		}
		d.set("", everything)
		start := time.Now()
		for _, f := range files {
			require.ErrorIs(t, f.Keep(), errHangs)
			require.ErrorIs(t, f.Begin(), errHangs)
			_, err := trySave(s, "more")
			require.ErrorIs(t, err, errHangs)
		}
		s.Close()
		assert.Less(t, time.Since(start), 2*patience)
		recoverDisk(d)
		assert.Equal(t, len(files), assertNothingPrints(t, s), "a late Keep does not undo Begin")
	})
}
