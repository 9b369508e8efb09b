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

// stopLimit is how long an orderly stop may take.
func stopLimit(plans []readerPlan) time.Duration {
	var longestCommand time.Duration
	for _, plan := range plans {
		longestCommand = max(longestCommand, plan.CommandTimeout)
	}
	return longestCommand + stopMargin
}

// superviseGateway is runGateway with a limit on its stop, and reports to a manager.
func superviseGateway(ctx context.Context, cfg config.Config, plans []readerPlan, log *slog.Logger, m service.Manager) error {
	defer logging.Flush(log)
	limit := stopLimit(plans)
	extraStopTime.Store(int64(limit))
	return service.Supervise(ctx, m, log, limit, func(ctx context.Context, ready func(isStuck func() bool)) error {
		return runGateway(ctx, cfg, plans, log, ready)
	})
}

func (g *gateway) isStuck() bool { return slices.ContainsFunc(g.engines, (*engine.Engine).Stuck) }
