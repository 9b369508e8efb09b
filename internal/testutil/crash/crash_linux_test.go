//go:build soak

package crash

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

var (
	kills = flag.Int("kills", 60, "how often a gateway is killed")
	seed  = flag.Uint64("seed", 1, "of the moments, the jobs and the printers' failures")
)

const (
	killsPerTill = 20
	tillsAtOnce  = 16 // they mostly wait
	longestLife  = 3 * time.Second
)

var labelNumber = regexp.MustCompile(`\^FD<(\d+)>`)

// label gives each seventh one more bytes than a printer's buffer holds.
func label(number int) string {
	size := 40
	if number%7 == 0 {
		size = 40_000
	}
	return fmt.Sprintf("^XA^FD<%d>%s^FS^XZ", number, strings.Repeat("x", size))
}

func numbersIn(text string) (numbers []int) {
	for _, match := range labelNumber.FindAllStringSubmatch(text, -1) {
		number, _ := strconv.Atoi(match[1])
		numbers = append(numbers, number)
	}
	return numbers
}

// jobsIn returns the labels in a spool, and whether each had begun.
func jobsIn(dir string) (hasBegun map[int]bool) {
	const stateOffset = 16
	hasBegun = map[int]bool{}
	files, _ := filepath.Glob(dir + "/*.scardjob")
	for _, file := range files {
		content, _ := os.ReadFile(file) // it may just have gone
		for _, number := range numbersIn(string(content)) {
			if state := content[stateOffset]; state != 'D' { // which is as good as removed
				hasBegun[number] = state == 'B'
			}
		}
	}
	return hasBegun
}

// tally shows that the test has met what it is about.
type tally struct {
	mu                                   sync.Mutex
	sent, spooled, restored, begun, lost int
}

// till is one spool and one printer, and the gateways that use them in turn.
type till struct {
	t       *testing.T
	gateway program.Program
	dir     string
	printer *printer
	random  *rand.Rand

	sent  int
	left  map[int]bool // in the spool at the last kill
	lives []life
}

// life is what one gateway did.
type life struct {
	found   map[int]bool // in the spool at its start
	removed []int        // from the spool
	log     string
}

func TestSoakKillsRepeatNoJobAndHideNoLoss(t *testing.T) {
	gateway, places := program.Build(t), make(chan struct{}, tillsAtOnce)
	var total tally
	var tills sync.WaitGroup
	for n := 0; n*killsPerTill < *kills; n++ {
		places <- struct{}{}
		tills.Go(func() {
			defer func() { <-places }()
			t.Run(fmt.Sprint("till ", n), func(t *testing.T) {
				till := till{t: t, gateway: gateway, dir: t.TempDir(), printer: newPrinter(t, n), random: rand.New(rand.NewPCG(*seed, uint64(n)))}
				till.run(min(killsPerTill, *kills-n*killsPerTill))
				till.judge(&total)
			})
		})
	}
	tills.Wait()
	t.Logf("%d kills, %d jobs, %d seen in the spool: %d printed after a restart, %d had begun at a kill, %d were lost and counted",
		*kills, total.sent, total.spooled, total.restored, total.begun, total.lost)
	assert.Positive(t, total.restored)
	assert.Positive(t, total.begun)
}

func (c *till) run(kills int) {
	ctx, repair := context.WithCancel(c.t.Context())
	defer repair()
	var failing sync.WaitGroup
	random := c.newRandom()
	failing.Go(func() {
		for ctx.Err() == nil {
			m := mood(random.IntN(int(moods)))
			c.printer.setMood(m)
			pause(ctx, random, [moods]time.Duration{off: 4 * time.Second, working: time.Second, jammed: 2 * time.Second, flaky: time.Second}[m])
		}
	})
	for range kills {
		c.live(c.killAtRandom)
	}
	repair()
	failing.Wait()
	c.printer.setMood(working)
	c.live(func(args []string) *program.Process {
		g := c.gateway.Serve(c.t, args...)
		require.Eventually(c.t, func() bool { return len(jobsIn(c.dir)) == 0 }, program.Patience, 20*time.Millisecond)
		require.Zero(c.t, g.Stop(syscall.SIGTERM))
		return g.Process
	})
	c.printer.setMood(off) // which prints what it has taken
	files, err := os.ReadDir(c.dir)
	require.NoError(c.t, err)
	assert.Empty(c.t, files)
}

func (c *till) newRandom() *rand.Rand { return rand.New(rand.NewPCG(c.random.Uint64(), 0)) }

func pause(ctx context.Context, random *rand.Rand, longest time.Duration) {
	select {
	case <-time.After(time.Duration(random.Int64N(int64(longest)))):
	case <-ctx.Done():
	}
}

// live runs one gateway to its end, and watches the spool meanwhile.
func (c *till) live(run func(args []string) *program.Process) {
	ctx, stop := context.WithCancel(c.t.Context())
	defer stop()
	seen := jobsIn(c.dir)
	var watching sync.WaitGroup
	watching.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			for number := range jobsIn(c.dir) {
				seen[number] = true
			}
		}
	})
	process := run([]string{"--printer", c.printer.String(), "--spool-dir", c.dir})
	stop()
	watching.Wait()
	l := life{found: c.left, log: process.Log()}
	c.left = jobsIn(c.dir)
	for number := range seen {
		if _, isLeft := c.left[number]; !isLeft {
			l.removed = append(l.removed, number)
		}
	}
	c.lives = append(c.lives, l)
}

// killAtRandom favours the moments at which a job is on its way to the printer.
func (c *till) killAtRandom(args []string) *program.Process {
	if c.random.IntN(10) == 0 {
		starting := c.gateway.Start(c.t, append([]string{"serve", "--listen", program.AnyPort, "--metrics-listen="}, args...)...)
		pause(c.t.Context(), c.random, 60*time.Millisecond)
		require.Equal(c.t, -1, starting.Stop(syscall.SIGKILL))
		return starting
	}
	g := c.gateway.Serve(c.t, args...)
	client, err := net.Dial("tcp", g.Addr)
	require.NoError(c.t, err)
	defer client.Close()
	ctx, end := context.WithTimeout(c.t.Context(), time.Duration(c.random.Int64N(int64(longestLife))))
	defer end()
	var sending sync.WaitGroup
	random := c.newRandom()
	sending.Go(func() {
		for ctx.Err() == nil {
			c.sent++
			_, _ = io.WriteString(client, label(c.sent)) // a loss resets the client
			pause(ctx, random, 200*time.Millisecond)
		}
	})
	for reads := 2 + c.random.IntN(40); reads > 0 && ctx.Err() == nil; reads-- {
		select {
		case <-c.printer.reads:
		case <-ctx.Done():
		}
	}
	pause(ctx, c.newRandom(), 2*time.Millisecond)
	require.Equal(c.t, -1, g.Stop(syscall.SIGKILL))
	end()
	sending.Wait()
	return g.Process
}

func (c *till) judge(total *tally) {
	paper := c.printer.printed()
	assert.IsIncreasing(c.t, numbersIn(paper), "no label starts twice, or out of order")
	total.mu.Lock()
	defer total.mu.Unlock()
	total.sent += c.sent
	for i, l := range c.lives {
		var missing []int
		for _, number := range l.removed {
			hadBegun, wasFound := l.found[number]
			isPrinted := strings.Contains(paper, label(number))
			if !isPrinted {
				missing = append(missing, number)
			}
			if hadBegun {
				total.begun++
			} else if wasFound && isPrinted {
				total.restored++
			}
		}
		total.spooled += len(l.removed)
		total.lost += len(missing)
		// A job that arrived is on the paper, and its count must not cover for another.
		counted := strings.Count(l.log, "print job failed") - strings.Count(l.log, "the job arrived")
		assert.LessOrEqual(c.t, len(missing), counted, "gateway %d removed %v unprinted", i, missing)
		assert.NotContains(c.t, l.log, "damaged", "a kill damages no file")
		assert.NotContains(c.t, l.log, "the spool failed")
	}
}
