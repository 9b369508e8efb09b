// Package engine runs one card slot for many clients. It decides who holds the
// card, powers and resets it, keeps track of the reader, and turns every
// failure into an S-CARD error code.
//
// It keeps three promises: no command is sent twice, a command only reaches the
// card that was in when it came and that its own session powered up, and no
// session sees another's state.
package engine

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"scardgw/internal/sdk"
)

// The time-outs that a zero [Config] field stands for.
const (
	DefaultBusyTimeout    = 3 * time.Second
	DefaultIdleTimeout    = 30 * time.Second
	DefaultCommandTimeout = time.Minute
	DefaultResumeTimeout  = 10 * time.Minute
)

const (
	// answerWithin is when a missing card, ATR or reader is reported. The rest of
	// the SDK's patience is for a last exchange with the reader, and the network.
	answerWithin = sdk.Patience - 1200*time.Millisecond
	// minCommandTime is the time that a command gets however long it queued.
	minCommandTime = 800 * time.Millisecond
	// pollInterval is how often an idle reader is asked for its card.
	pollInterval = 250 * time.Millisecond
	// powerOffAfter is how long a silent client keeps a card that nobody else wants.
	powerOffAfter = 10 * time.Minute
)

// Config describes an engine. Only Open is required.
type Config struct {
	// Open connects to the reader. The engine calls it in the background until
	// it succeeds, and again whenever the reader is lost. The pauses grow to ten
	// seconds, but a command that needs the reader ends them.
	Open func(ctx context.Context) (Reader, error)
	// BusyTimeout is how long a client waits for the card.
	BusyTimeout time.Duration
	// IdleTimeout is how long a silent holder keeps the card from a waiting client.
	IdleTimeout time.Duration
	// CommandTimeout is how long a card may take over one command.
	CommandTimeout time.Duration
	// ResumeTimeout is how long a client that has hung up without CT_CLOSE can
	// carry its session on. If it is negative, a hang-up ends the session.
	ResumeTimeout time.Duration
	// RequireATR lets only CT_ATR start a session. CT_DATA outside one gets NAK 21,
	// without waiting for the card. A session that is carried on after a hang-up
	// has not ended.
	RequireATR bool
	// Logger receives events and traces. Nil discards them.
	Logger *slog.Logger
	// LogCardData adds data fields to traces, except those of PIN commands.
	LogCardData bool
}

// Engine is one card slot. It is safe for concurrent use.
type Engine struct {
	cfg         Config
	arbiter     *arbiter
	slot        *readerState
	connections atomic.Uint64
	stop        context.CancelFunc
	stopped     chan struct{}
}

// New starts an engine. It returns at once, whether the reader is there or not.
func New(cfg Config) *Engine {
	cfg.BusyTimeout = cmp.Or(cfg.BusyTimeout, DefaultBusyTimeout)
	cfg.IdleTimeout = cmp.Or(cfg.IdleTimeout, DefaultIdleTimeout)
	cfg.CommandTimeout = cmp.Or(cfg.CommandTimeout, DefaultCommandTimeout)
	cfg.ResumeTimeout = cmp.Or(cfg.ResumeTimeout, DefaultResumeTimeout)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	ctx, stop := context.WithCancel(context.Background())
	e := &Engine{
		cfg:     cfg,
		arbiter: &arbiter{idleTimeout: cfg.IdleTimeout, resumeTimeout: cfg.ResumeTimeout, lost: map[string]lostSession{}},
		slot:    newReaderState(cfg.Open, cfg.Logger),
		stop:    stop,
		stopped: make(chan struct{}),
	}
	go e.watch(ctx)
	return e
}

// watch follows the reader and the card while no client is talking.
func (e *Engine) watch(ctx context.Context) {
	defer close(e.stopped)
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		e.slot.check(ctx, e.arbiter.isVacant)
		if s := e.arbiter.claimExpired(); s != nil {
			e.cfg.Logger.Info("card powered off after a long silence", "client", s.peer.Name)
			e.endSession(ctx, s)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// endSession powers the card off and passes it on. The caller has claimed s.
func (e *Engine) endSession(ctx context.Context, s *session) {
	e.slot.release(context.WithoutCancel(ctx), s.power)
	e.arbiter.free()
}

// Close waits for the command in progress, powers the card off and closes the
// reader. Later commands get NAK 23.
func (e *Engine) Close() error {
	e.stop()
	<-e.stopped
	return e.slot.close()
}

// Stuck reports whether a call on the reader has run far past its time limit,
// which only a new process mends. An absent reader or a slow card is not stuck.
// After a pause of the whole process, it may be true for a moment.
func (e *Engine) Stuck() bool { return e.slot.isStuck() }

// State is a snapshot of a slot. It holds no card data.
type State struct {
	ReaderUp    bool
	Reader      string // the device's description, while it is up
	ReaderError error  // why it is down
	CardPresent bool
	CardPowered bool
	ATR         []byte // nil until the card that is in has been reset
	Holder      string // the Peer.Name of the session; empty if there is none
	HolderGone  bool   // the holder hung up without CT_CLOSE
	Waiting     int    // clients queued for the card
}

// State returns the latest known state, without waiting for the reader.
func (e *Engine) State() State {
	state := e.slot.snapshot()
	e.arbiter.describe(&state)
	return state
}
