package reader

import (
	"context"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/reader/pcsc"
)

var pcscDriver = driver{nil, preparePCSC}

func preparePCSC(_ *Pool, cfg config.Reader) (Open, error) {
	opts := pcsc.Options{System: pcsc.NewSystem(), Name: cfg.Argument}
	return func(ctx context.Context) (engine.Reader, error) { return pcsc.Open(ctx, opts) }, nil
}
