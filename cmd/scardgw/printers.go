package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"scardgw/config"
	"scardgw/internal/printer"
	"scardgw/internal/printer/spool"
	"scardgw/internal/serialport"
	"scardgw/internal/server"
)

var flows = map[config.Flow]serialport.Flow{config.FlowXonXoff: serialport.FlowXonXoff, config.FlowRTSCTS: serialport.FlowRTSCTS}

// printer returns one printer for all the readers that name it, or nil for none.
func (g *gateway) printer(cfg config.Printer) *printer.Printer {
	if l := printerLink(cfg); l != nil && g.printers[cfg] == nil {
		g.printers[cfg] = printer.New(l)
	}
	return g.printers[cfg]
}

// openSpool returns the jobs that an earlier run left there. A disk that fails does
// not stop the start, but a folder that is another gateway's does.
func (g *gateway) openSpool() (jobs []spool.Found, err error) {
	if g.cfg.SpoolDir == "" {
		return nil, nil
	}
	g.spool, jobs, err = spool.Open(g.cfg.SpoolDir)
	if errors.Is(err, spool.ErrInUse) || errors.Is(err, spool.ErrNewer) {
		return nil, fmt.Errorf("--spool-dir: %w", err)
	}
	if err != nil {
		g.log.Warn("the spool failed, so jobs wait in memory only", "cause", err)
	}
	return jobs, nil
}

// restore gives a spooled job to its reader, or else to one that has its printer now.
func (g *gateway) restore(job spool.Found) {
	i := slices.IndexFunc(g.cfg.Readers, func(r config.Reader) bool { return r.Name == job.Reader && printerLink(r.Printer) != nil })
	if i < 0 {
		i = slices.IndexFunc(g.servers, func(s *server.Server) bool { return job.Printer != "" && s.PrintState().Printer == job.Printer })
	}
	if i < 0 {
		i = 0 // to be counted
		job.Lost = cmp.Or(job.Lost, fmt.Errorf("it was in the spool for reader %q, which no longer has a printer", job.Reader))
	}
	g.servers[i].Restore(job)
}
