package history

import (
	"flag"
	"maps"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
)

var (
	histories = flag.Int("histories", defaultHistories, "how many histories to play")
	only      = new(regexp.Regexp)
	shown     = flag.Int("show", 2, "how many failures are cut down and printed")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first history or conversation")
)

func init() {
	flag.TextVar(only, "only", regexp.MustCompile(""), "a pattern for the breaches that count")
}

const defaultHistories = 500

// mustSee keeps a change to the plans from leaving a rule without work.
var mustSee = []string{
	"commands run", "sessions carried on", "NAK 10", "NAK 12", "NAK 20", "NAK 21", "NAK 22",
	"jobs printed", "jobs counted as lost", "jobs counted as lost, where only one count is right",
	"questions answered", "questions answered in the printer's place", "commands withdrawn by a close",
	"commands run over a serial line", "commands run over TLS", "commands run with Nagle's algorithm",
	"commands run over a link with delay", "commands run with require-atr",
}

// tally sums up the verdicts on many histories.
type tally struct {
	mu     sync.Mutex
	failed int
	seeds  map[rule][]uint64 // that broke it
	seen   map[string]int
}

// add returns how many histories have failed so far.
func (y *tally) add(seed uint64, v verdict) (failed int) {
	y.mu.Lock()
	defer y.mu.Unlock()
	for what, n := range v.seen {
		y.seen[what] += n
	}
	for _, b := range v.breaches {
		if !slices.Contains(y.seeds[b.rule], seed) {
			y.seeds[b.rule] = append(y.seeds[b.rule], seed)
		}
	}
	y.failed += min(1, len(v.breaches))
	return y.failed
}

// judge keeps the breaches that were asked for.
func judge(h *history) verdict {
	v := check(h)
	v.breaches = slices.DeleteFunc(v.breaches, func(b breach) bool { return !only.MatchString(b.String()) })
	return v
}

func (y *tally) try(t *testing.T, seed uint64) {
	p := newPlan(seed)
	h := play(t, p)
	v := judge(h)
	switch failed := y.add(seed, v); {
	case len(v.breaches) == 0:
	case failed <= *shown:
		h = shrink(t, p, h, v.breaches[0].rule)
		t.Errorf("-seed %d, cut down to:\n%s%s", seed, judge(h), h)
	default:
		t.Logf("-seed %d: %s", seed, v.breaches[0])
	}
}

func TestHistories(t *testing.T) {
	y := tally{seeds: map[rule][]uint64{}, seen: map[string]int{}}
	var taken atomic.Int64
	t.Run("players", func(t *testing.T) {
		for player := range runtime.GOMAXPROCS(0) {
			t.Run(strconv.Itoa(player), func(t *testing.T) {
				t.Parallel()
				for n := taken.Add(1); n <= int64(*histories); n = taken.Add(1) {
					y.try(t, *firstSeed+uint64(n-1))
				}
			})
		}
	})
	for _, what := range slices.Sorted(maps.Keys(y.seen)) {
		t.Logf("%9d %s", y.seen[what], what)
	}
	for _, r := range slices.Sorted(maps.Keys(y.seeds)) {
		seeds := y.seeds[r]
		t.Errorf("%d of %d histories break %q, such as %d", len(seeds), *histories, r, seeds[:min(len(seeds), 8)])
	}
	if *histories >= defaultHistories {
		for _, what := range mustSee {
			assert.Positive(t, y.seen[what], "no history had any: %s", what)
		}
	}
	t.Logf("%d of %d histories failed", y.failed, *histories)
}
