package status

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// rig is a server on a listener in memory, which only claims an address.
type rig struct {
	t       *testing.T
	ip      string
	conns   chan net.Conn
	close   func()
	stop    context.CancelFunc
	done    chan error
	release chan struct{} // /metrics answers once this is closed
}

func (r *rig) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(r.ip), Port: 9101} }
func (r *rig) Close() error   { r.close(); return nil }

func (r *rig) Accept() (net.Conn, error) {
	if conn, ok := <-r.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func serving(t *testing.T, ip string, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, ip: ip, conns: make(chan net.Conn), done: make(chan error, 1), release: make(chan struct{})}
		r.close = sync.OnceFunc(func() { close(r.conns) })
		cfg := configOf(fixed("desk", empty))
		cfg.Metrics = http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
			select {
			case <-r.release:
			case <-request.Context().Done():
			}
		})
		ctx, stop := context.WithCancel(t.Context())
		r.stop = stop
		var running sync.WaitGroup
		defer running.Wait() // the bubble's clock stops when this function returns
		defer stop()
		running.Go(func() { r.done <- Serve(ctx, r, cfg, slog.New(slog.DiscardHandler)) })
		test(t, r)
	})
}

// send connects, writes text, and lets the server act on it.
func (r *rig) send(text string) net.Conn {
	client, server := net.Pipe()
	r.t.Cleanup(func() { client.Close() })
	r.conns <- server
	if text != "" {
		go func() { _, _ = io.WriteString(client, text) }()
	}
	synctest.Wait()
	return client
}

func (r *rig) get(host, path string) net.Conn {
	return r.send(fmt.Sprintf("GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", path, host))
}

// code reads a response, and returns 0 if the server hung up instead.
func code(conn net.Conn) int {
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body)
	return response.StatusCode
}

func closed(conn net.Conn) bool {
	synctest.Wait()
	return conn.SetDeadline(time.Time{}) != nil
}

func TestPageOnLoopbackRefusesForeignNames(t *testing.T) {
	for _, ip := range []string{"127.0.0.1", "::1"} {
		serving(t, ip, func(t *testing.T, r *rig) {
			close(r.release)
			for _, host := range []string{"127.0.0.1:9101", "[::1]:9101", "[::1]", "localhost", "LocalHost.:8080", "gw.localhost:9101"} {
				assert.Equal(t, http.StatusOK, code(r.get(host, "/")), host)
			}
			for _, host := range []string{"site.example:9101", "localhost.example", "127.0.0.1.example", "notlocalhost"} {
				assert.Equal(t, http.StatusMisdirectedRequest, code(r.get(host, "/")), host)
			}
			for _, path := range []string{"/metrics", "/healthz", "/readyz"} {
				assert.Equal(t, http.StatusOK, code(r.get("gw.example", path)), path)
			}
		})
	}
}

func TestPageElsewhereTakesAnyName(t *testing.T) {
	for _, ip := range []string{"::", "192.0.2.1"} {
		serving(t, ip, func(t *testing.T, r *rig) { assert.Equal(t, http.StatusOK, code(r.get("gw.example:9101", "/"))) })
	}
}

func TestSilentConnectionsGiveWay(t *testing.T) {
	serving(t, "::1", func(t *testing.T, r *rig) {
		idle := r.get("localhost", "/healthz")
		require.Equal(t, http.StatusOK, code(idle))
		synctest.Wait()
		var silent []net.Conn
		for range maxConnections - 1 {
			silent = append(silent, r.send("GET / HT"))
		}
		require.False(t, closed(idle))
		for range 2 {
			assert.Equal(t, http.StatusOK, code(r.get("localhost", "/healthz")))
		}
		assert.True(t, closed(idle))
		for i, conn := range silent {
			assert.Equal(t, i == 0, closed(conn), i)
		}
	})
}

func TestRequestsInProgressDoNotGiveWay(t *testing.T) {
	serving(t, "::1", func(t *testing.T, r *rig) {
		var busy []net.Conn
		for range maxConnections {
			busy = append(busy, r.get("localhost", "/metrics"))
		}
		assert.True(t, closed(r.send("")))
		close(r.release)
		for _, conn := range busy {
			assert.Equal(t, http.StatusOK, code(conn))
		}
	})
}

func TestSlowClientsAreDropped(t *testing.T) {
	serving(t, "::1", func(t *testing.T, r *rig) {
		silent, deaf, idle := r.send(""), r.get("localhost", "/"), r.get("localhost", "/")
		require.Equal(t, http.StatusOK, code(idle))
		start := time.Now()
		for _, c := range []struct {
			conn  net.Conn
			after time.Duration
		}{{silent, 5 * time.Second}, {deaf, 10 * time.Second}, {idle, 2 * time.Minute}} {
			time.Sleep(time.Until(start.Add(c.after - time.Millisecond)))
			assert.False(t, closed(c.conn), c.after)
			time.Sleep(time.Millisecond)
			assert.True(t, closed(c.conn), c.after)
		}
		assert.Equal(t, http.StatusRequestHeaderFieldsTooLarge, code(r.get(strings.Repeat("a", 2*maxHeaderBytes), "/")))
		time.Sleep(time.Second) // net/http lingers after that refusal
	})
}

func TestStopFinishesRequestsAndWaitsForNothingElse(t *testing.T) {
	serving(t, "::1", func(t *testing.T, r *rig) {
		silent, busy, start := r.send(""), r.get("localhost", "/metrics"), time.Now()
		r.stop()
		assert.True(t, closed(silent))
		close(r.release)
		assert.Equal(t, http.StatusOK, code(busy))
		assert.NoError(t, <-r.done)
		assert.Less(t, time.Since(start), 10*time.Millisecond)
	})
}

func TestStopEndsAStuckRequest(t *testing.T) {
	serving(t, "::1", func(t *testing.T, r *rig) {
		stuck, start := r.get("localhost", "/metrics"), time.Now()
		r.stop()
		assert.NoError(t, <-r.done)
		assert.Equal(t, stopTimeout, time.Since(start))
		assert.True(t, closed(stuck))
	})
}

func TestFailedListenerIsAnError(t *testing.T) {
	serving(t, "::1", func(t *testing.T, r *rig) {
		r.close()
		assert.ErrorIs(t, <-r.done, net.ErrClosed)
	})
}
