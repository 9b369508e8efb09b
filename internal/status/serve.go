package status

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	maxConnections = 32
	maxHeaderBytes = 32 << 10 // localhost's cookies come along, whatever the port
	readTimeout    = 5 * time.Second
	writeTimeout   = 10 * time.Second
	idleTimeout    = 2 * time.Minute // longer than a scrape interval
	stopTimeout    = time.Second
)

// Serve answers HTTP on the listener until ctx ends, and then gives requests in
// progress a second to finish. It closes the listener, and returns an error
// only if that failed first.
func Serve(ctx context.Context, listener net.Listener, cfg Config, log *slog.Logger) error {
	address, _ := listener.Addr().(*net.TCPAddr)
	open := &connections{}
	server := &http.Server{
		Handler:        newHandler(cfg, address != nil && address.IP.IsLoopback()),
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ConnState:      open.track,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	defer server.Close()
	failed := make(chan error, 1)
	go func() { failed <- fmt.Errorf("serving metrics on %s: %w", listener.Addr(), server.Serve(listener)) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	// Shutdown would wait for a connection that a browser opened in advance.
	open.closeWaiting()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	_ = server.Shutdown(grace) // Close ends whatever is left
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// connections keeps to maxConnections. A newcomer displaces the connection that
// has gone longest without a request, so silent ones cannot shut out a scrape.
type connections struct {
	mu      sync.Mutex
	waiting []net.Conn // oldest first
	active  []net.Conn
}

func (c *connections) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	known := remove(&c.waiting, conn) || remove(&c.active, conn)
	switch {
	case state == http.StateNew:
		c.waiting = append(c.waiting, conn)
		if len(c.waiting)+len(c.active) > maxConnections {
			_ = c.waiting[0].Close() // the newcomer itself, if all others are active
			c.waiting = slices.Delete(c.waiting, 0, 1)
		}
	case known && state == http.StateActive:
		c.active = append(c.active, conn)
	case known && state == http.StateIdle:
		c.waiting = append(c.waiting, conn)
	}
}

func remove(conns *[]net.Conn, conn net.Conn) bool {
	i := slices.Index(*conns, conn)
	if i >= 0 {
		*conns = slices.Delete(*conns, i, i+1)
	}
	return i >= 0
}

func (c *connections) closeWaiting() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.waiting {
		_ = conn.Close()
	}
	c.waiting = nil
}

// localNamesOnly stops DNS rebinding, in which a web site points its own name
// at 127.0.0.1 so that a browser lets it read the reply. No outsider's DNS
// answers for an IP address or for localhost (RFC 6761, 6.3).
func localNamesOnly(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host := strings.TrimSuffix(strings.ToLower((&url.URL{Host: r.Host}).Hostname()), ".")
		if _, err := netip.ParseAddr(host); err != nil && host != "" && !strings.HasSuffix("."+host, ".localhost") {
			reply(w, http.StatusMisdirectedRequest, "On a loopback listener, open the status page as localhost or by IP address.\n")
			return
		}
		next.ServeHTTP(w, r)
	})
}
