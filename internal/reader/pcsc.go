package reader

import (
	"context"
	"log/slog"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/reader/pcsc/memory"
)

var pcscDriver = driver{[]setting{cardType, memoryDialect}, preparePCSC}

func preparePCSC(p *Pool, cfg config.Reader) (Open, error) {
	named, err := memcard.ParseType(string(cfg.CardType), memory.Areas...)
	if err != nil {
		return nil, err
	}
	opts := pcsc.Options{
		System: pcsc.NewSystem(), Choice: p.desk.Add(cfg.Name, cfg.Argument),
		CardType: named, MemoryDialect: string(cfg.MemoryDialect),
	}
	return func(ctx context.Context) (engine.Reader, error) { return pcsc.Open(ctx, opts) }, nil
}

// WithLog has the reader's advice on its settings go to log.
func (open Open) WithLog(log *slog.Logger) Open {
	return func(ctx context.Context) (engine.Reader, error) {
		r, err := open(ctx)
		if adviser, ok := r.(pcsc.Adviser); ok {
			adviser.AdviseTo(func(a pcsc.Advice) { log.Warn("check the choice of reader", "cause", a.Problem, "next", a.Remedy) })
		}
		return r, err
	}
}
