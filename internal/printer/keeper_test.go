package printer

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/printer/spool"
)

// withSpool is one run of a gateway, which first restores the jobs in a folder.
func withSpool(t *testing.T, dir string, cfg IntakeConfig, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		store, found, err := spool.Open(dir)
		require.NoError(t, err)
		t.Cleanup(store.Close)
		cfg.Spool = store
		r := newRig(t, network, cfg)
		r.down = errRefused
		for _, job := range found {
			r.Restore(job)
		}
		test(t, r)
	})
}

func files(t *testing.T, dir string) []string {
	synctest.Wait()
	names, err := filepath.Glob(filepath.Join(dir, "*.scardjob"))
	require.NoError(t, err)
	return names
}

// crash copies the folder, as a power cut would leave it.
func crash(t *testing.T, dir, to string) {
	for _, name := range files(t, dir) {
		data, err := os.ReadFile(name)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(filepath.Join(to, filepath.Base(name)), data, 0o600))
	}
}

func TestOnlyAWholeJobThatHasWaitedIsSpooled(t *testing.T) {
	dir := t.TempDir()
	withSpool(t, dir, IntakeConfig{Retry: retry}, func(t *testing.T, r *rig) {
		u := r.user().send(label("a") + hostStatus + "^XA^FDhalf")
		time.Sleep(spoolAfter - moment)
		assert.Empty(t, files(t, dir))
		time.Sleep(moment)
		assert.Len(t, files(t, dir), 1)
		r.switchOn()
		u.send("^XZ").send(label("c"))
		time.Sleep(time.Minute)
		assert.Empty(t, files(t, dir))
	})
}

func TestJobsOutlastAStop(t *testing.T) {
	dir := t.TempDir()
	withSpool(t, dir, IntakeConfig{Retry: retry}, func(t *testing.T, r *rig) {
		old := r.user().send("text" + tillStatus)
		time.Sleep(2 * time.Second)
		r.user().send(label("b")).Close(NoWait)
		time.Sleep(2 * time.Second)
		fresh := r.user().send(setting)
		r.Stop()
		r.switchOn()
		assertTook(t, 0, func() {
			old.Close(WaitForJobs)
			fresh.Close(WaitForJobs)
			r.Close()
		})
		assert.Empty(t, r.paper())
		assert.Zero(t, r.State().LostJobs)
	})
	withSpool(t, dir, IntakeConfig{Retry: retry}, func(t *testing.T, r *rig) {
		r.user().send(label("new"))
		r.switchOn()
		assert.Equal(t, "text"+label("b")+setting+label("new"), r.paper())
		assert.Empty(t, files(t, dir))
	})
}

func TestAStopLetsTheSpoolTakeAWholeBatch(t *testing.T) {
	const labels = 200
	dir := t.TempDir()
	withSpool(t, dir, IntakeConfig{Retry: retry}, func(t *testing.T, r *rig) {
		for range labels {
			r.user().send(label("a")).Close(NoWait)
		}
		r.Stop()
		r.stop()
		r.Close()
		assert.Zero(t, r.State().LostJobs)
		assert.Len(t, files(t, dir), labels)
	})
}

func TestAfterACrashAJobThatHadBegunIsLost(t *testing.T) {
	dir, after := t.TempDir(), t.TempDir()
	withSpool(t, dir, IntakeConfig{Retry: retry}, func(t *testing.T, r *rig) {
		r.prepare = holding
		r.user().send(label("a")).send(label("b"))
		time.Sleep(2 * time.Second)
		r.switchOn()
		crash(t, dir, after)
	})
	withSpool(t, after, IntakeConfig{Retry: retry}, func(t *testing.T, r *rig) {
		r.switchOn()
		assert.Equal(t, label("b"), r.paper())
		assert.Equal(t, 1, r.State().LostJobs)
		assert.Empty(t, files(t, after))
	})
}

func TestASpooledJobIsNotKeptPastItsRetryTime(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		store, _, err := spool.Open(dir)
		require.NoError(t, err)
		defer store.Close()
		_, err = store.Save(spool.Job{Number: 1, Came: time.Now().Add(-retry)}, [][]byte{[]byte("old")}, spool.Synced)
		require.NoError(t, err)
	})
	withSpool(t, dir, IntakeConfig{Retry: retry}, func(t *testing.T, r *rig) {
		r.switchOn()
		assert.Empty(t, r.paper())
		assert.Equal(t, 1, r.State().LostJobs)
	})
}

func TestAFailingDiskCostsNoJob(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "spool")
	var log bytes.Buffer
	withSpool(t, dir, IntakeConfig{Retry: retry, Logger: slog.New(slog.NewTextHandler(&log, nil))}, func(t *testing.T, r *rig) {
		if err := os.RemoveAll(dir); err != nil {
			t.Skip("this system keeps a locked folder:", err)
		}
		r.user().send(label("a"))
		time.Sleep(2 * time.Second)
		r.Stop()
		r.switchOn()
		assert.Equal(t, label("a"), r.paper())
	})
	assert.Contains(t, log.String(), "the spool failed")
}
