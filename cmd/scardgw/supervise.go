package main

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/logging"
	"scardgw/internal/service"
)

// stopMargin is what a stop may take beyond the command in progress: the card's
// reset before it, the last print data, and switching the card off.
const stopMargin = 15 * time.Second

// superviseGateway is runGateway with a limit on its stop, and reports to a manager.
func superviseGateway(ctx context.Context, cfg config.Config, plans []readerPlan, log *slog.Logger, m service.Manager) error {
	defer logging.Flush(log)
	var longestCommand time.Duration
	for _, plan := range plans {
		longestCommand = max(longestCommand, plan.CommandTimeout)
	}
	extraStopTime.Store(int64(longestCommand + stopMargin))
	return service.Supervise(ctx, m, log, longestCommand+stopMargin, func(ctx context.Context, ready func(isStuck func() bool)) error {
		return runGateway(ctx, cfg, plans, log, ready)
	})
}

func (g *gateway) isStuck() bool { return slices.ContainsFunc(g.engines, (*engine.Engine).Stuck) }
