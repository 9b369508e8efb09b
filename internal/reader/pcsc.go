package reader

import (
	"context"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/reader/pcsc/memory"
)

var pcscDriver = driver{[]setting{cardType}, preparePCSC}

func preparePCSC(_ *Pool, cfg config.Reader) (Open, error) {
	named, err := memcard.ParseType(string(cfg.CardType), memory.Areas...)
	if err != nil {
		return nil, err
	}
	opts := pcsc.Options{System: pcsc.NewSystem(), Name: cfg.Argument, CardType: named}
	return func(ctx context.Context) (engine.Reader, error) { return pcsc.Open(ctx, opts) }, nil
}
