package logging

import (
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"scardgw/internal/trace"
)

func TestAFloodOfOneLineHidesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		root := New(&out, Options{})
		desk := root.With("reader", "desk")
		for i := range 1000 {
			desk.With("client", i).Warn("command failed", "code", "0x12")
		}
		desk.Warn("command failed", "code", "0x22")
		root.With("reader", "gate").Warn("command failed", "code", "0x12")
		time.Sleep(time.Minute)
		for range 61 {
			desk.Warn("command failed", "code", "0x12")
		}
		Flush(root)

		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		assert.Len(t, lines, 60+2+60+1)
		assert.Contains(t, lines[60], "code=0x22")
		assert.Contains(t, lines[61], "reader=gate")
		assert.Contains(t, lines[62], "lines_skipped=940")
		assert.Contains(t, lines[122], "lines_skipped=1")
	})
}

func TestOnlyTheOperatorsTracesAreUnlimited(t *testing.T) {
	for level, want := range map[slog.Level]int{slog.LevelError: 1000, slog.LevelDebug: 3000} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			log := New(&out, Options{Level: level, JSON: true})
			for range 3000 {
				trace.Step(trace.With(t.Context(), log, trace.Options{Force: true}), "step")
			}
			Flush(log)
			assert.Equal(t, want, strings.Count(out.String(), `"msg":"step"`))
		})
	}
}

func TestALogThatNobodyReadsHoldsNothingUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		log, began := New(writer, Options{Level: slog.LevelDebug}), time.Now()
		for range 100 {
			log.Debug(strings.Repeat("x", 100<<10))
		}
		Flush(log)
		assert.Equal(t, flushWait, time.Since(began))

		go func() {
			Flush(log)
			_ = writer.Close()
		}()
		got, _ := io.ReadAll(reader)
		assert.InDelta(t, maxQueued, len(got), 300<<10)
		assert.Regexp(t, `not read in time" lines_skipped=7[89]\n$`, string(got[len(got)-100:]))
	})
}
