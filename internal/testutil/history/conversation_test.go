package history

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var conversations = flag.Int("conversations", 150, "how many conversations to hold with each kind of printer")

// remark is what a client writes at once, and the pause after it. That lasts until
// a printer has answered, so a conversation is the same whoever hears it.
type remark struct {
	utterances    []utterance
	cutAt         int
	cutFor, pause time.Duration
}

func (r remark) text(keep func(utterance) bool) (text string) {
	for _, u := range r.utterances {
		if keep(u) {
			text += u.text
		}
	}
	return text
}

func isAny(utterance) bool          { return true }
func isForPrinter(u utterance) bool { return u.own == "" }
func (u utterance) isLate() bool    { return u.delay > answerTime }

// hasUnforeseenAnswer is also for a question so short that, inside a job, it is data,
// and for an answer that may run together with one that has no end mark.
func (r remark) hasUnforeseenAnswer() bool {
	var followsShortQuestion, followsFormless bool
	for _, u := range r.utterances {
		if u.isUnforeseen || (followsShortQuestion && u.answer == "" && u.own == "") || (followsFormless && u.answer != "") {
			return true
		}
		followsFormless = followsFormless || u.isFormless
		followsShortQuestion = followsShortQuestion || (u.answer != "" && len(u.text) <= len("~HQES"))
	}
	return false
}

type conversation struct {
	path    path
	remarks []remark
	// endsAtOnce closes the sending side after the last remark, as "nc -N" does.
	endsAtOnce bool
}

func newConversation(seed uint64) conversation {
	p := newPlanner(seed)
	c := conversation{path: p.app("", nil).path}
	// An image of no known form can hide what follows, which then is only data.
	hasImages := p.oneIn(4)
	for range 1 + p.IntN(8) {
		c.remarks = append(c.remarks, p.remark(hasImages))
	}
	c.endsAtOnce = p.oneIn(3) && !slices.ContainsFunc(c.remarks[len(c.remarks)-1].utterances, utterance.isLate)
	return c
}

func (p *planner) remark(hasImages bool) remark {
	r := remark{pause: p.about(0, 0, 100*ms, 2*sec, 8*sec, 50*sec), cutFor: p.about(ms, 300*ms)}
	sources := []func() utterance{p.job, p.job, p.question, p.question, p.question, p.foreign, p.ownLine}
	if hasImages {
		sources[len(sources)-1] = p.foreignImage
	}
	for range oneOf(p, 1, 1, 1, 2, 3, 5, 12) {
		u := oneOf(p, sources...)()
		if u.answer != "" {
			u.delay = p.about(0, 0, 0, 100*ms, 1600*ms, 3*sec)
		}
		if u.answer != "" && p.oneIn(12) && (!hasImages || u.standIn == "") {
			u.delay = p.about(12*sec, 25*sec)
		}
		r.utterances = append(r.utterances, u)
		r.pause += u.delay
		if u.isLate() {
			break
		}
	}
	if r.hasUnforeseenAnswer() || slices.ContainsFunc(r.utterances, utterance.isLate) {
		r.pause += sec // for the way there and back
	}
	if p.oneIn(3) {
		r.cutAt = p.IntN(len(r.text(isAny)))
	}
	return r
}

func (c conversation) utterances() (all []utterance) {
	for _, r := range c.remarks {
		all = append(all, r.utterances...)
	}
	return all
}

func (c conversation) String() string {
	text := fmt.Sprintf("%s, ends at once %t\n", c.path, c.endsAtOnce)
	for _, r := range c.remarks {
		for _, u := range r.utterances {
			text += fmt.Sprintf("  %+.70q, answered after %s with %+.40q\n", u.text, u.delay, u.answer)
		}
		text += fmt.Sprintf("cut at %d for %s, then a pause of %s\n", r.cutAt, r.cutFor, r.pause)
	}
	return text
}

// speak is the client. It returns what it has heard, as it was written.
func (c conversation) speak(end *socket, keep func(utterance) bool) (heard []string) {
	end.update(func() { end.peer.onTaken = func(b []byte) { heard = append(heard, string(b)) } })
	for i, r := range c.remarks {
		text := r.text(keep)
		cutAt := min(r.cutAt, len(text))
		_, _ = io.WriteString(end, text[:cutAt]) // a failure shows in what is heard
		time.Sleep(r.cutFor)
		_, _ = io.WriteString(end, text[cutAt:])
		if i < len(c.remarks)-1 {
			time.Sleep(r.pause)
		} else if !c.endsAtOnce {
			time.Sleep(r.pause + 3*sec)
		}
	}
	_ = end.CloseWrite()
	_ = end.SetReadDeadline(time.Now().Add(time.Minute))
	_, _ = io.Copy(io.Discard, end)
	_ = end.Close()
	return heard
}

// listen is the printer, which needs no language: it knows where each question ends.
func (c conversation) listen(got *bytes.Buffer) func(call) {
	script := slices.DeleteFunc(c.utterances(), func(u utterance) bool { return !isForPrinter(u) })
	var done int // bytes
	return func(from call) {
		for buf := make([]byte, 4<<10); ; {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			for got.Write(buf[:n]); len(script) > 0 && done+len(script[0].text) <= got.Len(); script = script[1:] {
				done += len(script[0].text)
				time.Sleep(script[0].delay)
				_, _ = io.WriteString(from, script[0].answer)
			}
		}
	}
}

// ends is what the printer and the client got.
type ends struct {
	printed string
	heard   []string
	lost    int
}

func (c conversation) hold(t *testing.T, model printerModel, isDirect bool) (e ends) {
	synctest.Test(t, func(t *testing.T) {
		stopping, stop := context.WithCancel(context.Background())
		defer stop()
		s := settings{busy: 3 * sec, idle: 30 * sec, retry: time.Minute, hardware: oneDrive, printer: model}
		w := newWorld(stopping, t, plan{settings: s})
		d := newDevice(w)
		var got bytes.Buffer
		var printer sync.WaitGroup
		printer.Go(func() { d.run(c.listen(&got)) })
		if isDirect {
			end, err := d.dial(stopping)
			require.NoError(t, err)
			e.heard = c.speak(end.(*socket), isForPrinter)
		} else {
			e = c.holdThroughGateway(t, w, d, stop)
		}
		d.finish()
		printer.Wait()
		time.Sleep(time.Minute) // for all that is on its way
		e.printed = got.String()
	})
	return e
}

func (c conversation) holdThroughGateway(t *testing.T, w *world, d *device, stop func()) (e ends) {
	g := newGateway(t, w, linkTo(d.path, d.dial), io.Discard)
	var gateway sync.WaitGroup
	gateway.Go(func() { assert.NoError(t, g.run(w.stopping)) })
	time.Sleep(startUp)
	near, far := connect("127.0.0.1", c.path, 64<<10)
	w.listeners[0].backlog <- far
	e.heard = c.speak(near, isAny)
	w.awaitRest(g)
	stop()
	gateway.Wait()
	e.lost = g.lostJobs(0)
	return e
}

// compare returns how the gateway's run differs from the direct one, apart from the
// gateway's own lines, masked card data, and its answers for a printer that is late.
func (c conversation) compare(direct, through ends) error {
	if masked(direct.printed) != through.printed {
		n := commonLength(masked(direct.printed), through.printed)
		return fmt.Errorf("from byte %d the printer got %+.60q, not %+.60q", n, through.printed[n:], direct.printed[n:])
	}
	if through.lost > 0 {
		return fmt.Errorf("%d jobs count as lost", through.lost)
	}
	writes := slices.Clone(through.heard)
	for _, u := range c.utterances() {
		if u.own != "" && u.own[0] == ack { // it may pass an answer that is still due
			i := slices.Index(writes, u.own)
			if i < 0 {
				return fmt.Errorf("%+q got no ACK", u.text)
			}
			writes = slices.Delete(writes, i, i+1)
		}
	}
	return c.compareAnswers(strings.Join(direct.heard, ""), strings.Join(writes, ""))
}

func (c conversation) compareAnswers(direct, through string) error {
	// The gateway cannot put its own answer in line with one that it does not expect.
	isNameInLine := !slices.ContainsFunc(c.remarks, remark.hasUnforeseenAnswer)
	for _, u := range c.utterances() {
		if name := fixedAnswers[kindName]; u.own == name && !isNameInLine {
			before, after, isAnswered := strings.Cut(through, name)
			if !isAnswered {
				return fmt.Errorf("%+q got no answer", u.text)
			}
			through = before + after
		}
	}
	for _, u := range c.utterances() {
		want := direct[:len(u.answer)]
		direct = direct[len(want):]
		switch {
		case u.own == fixedAnswers[kindName] && isNameInLine:
			want = u.own
		case u.isLate() && u.standIn != "" && !strings.HasPrefix(through, want):
			want = regexp.MustCompile("^" + u.standIn).FindString(through)
		}
		if !strings.HasPrefix(through, want) || len(want) == 0 && u.answer != "" {
			return fmt.Errorf("the client got %+.60q for %+.60q", through, u.text)
		}
		through = through[len(want):]
	}
	if through != direct {
		return fmt.Errorf("the client got %+.60q at the end", through)
	}
	return nil
}

func (c conversation) try(t *testing.T, model printerModel) error {
	return c.compare(c.hold(t, printerModel{buffer: 64 << 10}, true), c.hold(t, model, false))
}

func (c conversation) simpler() (all []conversation) {
	fewerUtterances := func(r remark) (remarks []remark) {
		for _, r.utterances = range fewer(r.utterances, nil) {
			remarks = append(remarks, r)
		}
		return remarks
	}
	for _, c.remarks = range fewer(c.remarks, fewerUtterances) {
		c.endsAtOnce = c.endsAtOnce && !slices.ContainsFunc(c.utterances(), utterance.isLate)
		all = append(all, c)
	}
	return all
}

func (c conversation) shrink(t *testing.T, model printerModel, failure error) (conversation, error) {
	for _, simpler := range c.simpler() {
		if err := simpler.try(t, model); err != nil {
			return simpler.shrink(t, model, err)
		}
	}
	return c, failure
}

func TestAConversationIsTheSameThroughTheGateway(t *testing.T) {
	models := map[string]printerModel{
		"TCP":  {path: path{delay: ms}, buffer: 64 << 10, habit: hangsUpLast},
		"wire": {path: path{byteTime: bitsInByte * sec / 115200}, buffer: 64 << 10, habit: neverHangsUp},
	}
	for name, model := range models {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var failed []uint64
			for seed := *firstSeed; seed < *firstSeed+uint64(*conversations); seed++ {
				c := newConversation(seed)
				err := c.try(t, model)
				if err == nil {
					continue
				}
				if failed = append(failed, seed); len(failed) <= *shown {
					c, err = c.shrink(t, model, err)
					t.Errorf("-seed %d: %v, in\n%s", seed, err, c)
				}
			}
			assert.Zero(t, len(failed), "of %d conversations differ, such as %d", *conversations, failed[:min(len(failed), 8)])
		})
	}
}
