package history

import (
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type tcpEnd interface {
	net.Conn
	CloseWrite() error
	SetLinger(int) error
}

func loopback(t *testing.T) (near, far tcpEnd) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	dialed, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	accepted, err := l.Accept()
	require.NoError(t, err)
	return dialed.(tcpEnd), accepted.(tcpEnd)
}

func inMemory(*testing.T) (near, far tcpEnd) { return connect("127.0.0.1", path{}, 1024) }

func TestSocketsBehaveAsOnLinux(t *testing.T) {
	probeFails := func(t *testing.T, end tcpEnd) {
		require.Eventually(t, func() bool {
			_, err := end.Write(nil)
			return err != nil
		}, 30*time.Second, time.Millisecond)
	}
	readsToEnd := func(t *testing.T, end tcpEnd, want string, wantReset bool) {
		got, err := io.ReadAll(end)
		assert.Equal(t, want, string(got))
		assert.Equal(t, wantReset, err != nil, "%v", err)
	}
	cases := map[string]func(t *testing.T, near, far tcpEnd){
		"a half-closed end still reads": func(t *testing.T, near, far tcpEnd) {
			require.NoError(t, near.CloseWrite())
			readsToEnd(t, far, "line", false)
			_, err := io.WriteString(far, "reply")
			require.NoError(t, errors.Join(err, far.Close()))
			readsToEnd(t, near, "reply", false)
		},
		"data from before a reset can be read": func(t *testing.T, near, far tcpEnd) {
			require.NoError(t, errors.Join(near.SetLinger(0), near.Close()))
			readsToEnd(t, far, "line", true)
		},
		"a write uses up the news of a reset": func(t *testing.T, near, far tcpEnd) {
			require.NoError(t, errors.Join(near.SetLinger(0), near.Close()))
			probeFails(t, far)
			readsToEnd(t, far, "line", false)
		},
		"only data shows that an end has closed": func(t *testing.T, near, far tcpEnd) {
			require.NoError(t, near.Close())
			readsToEnd(t, far, "line", false)
			for _, b := range []string{"", "", "reply"} {
				_, err := io.WriteString(far, b)
				require.NoError(t, err)
			}
			probeFails(t, far)
			assert.Error(t, far.CloseWrite())
		},
		"to close with unread input is a reset": func(t *testing.T, near, far tcpEnd) {
			_, err := far.Read(make([]byte, 1))
			require.NoError(t, errors.Join(err, far.Close()))
			readsToEnd(t, near, "", true)
		},
	}
	for kind, pair := range map[string]func(*testing.T) (near, far tcpEnd){"loopback": loopback, "memory": inMemory} {
		for name, run := range cases {
			t.Run(kind+"/"+name, func(t *testing.T) {
				near, far := pair(t)
				defer near.Close()
				defer far.Close()
				_, err := io.WriteString(near, "line")
				require.NoError(t, err)
				run(t, near, far)
			})
		}
	}
}

func TestNaglesAlgorithmHoldsLaterWritesUntilTheDelayedACK(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := connect("127.0.0.1", path{delay: 5 * ms, ackDelay: 40 * ms}, 1024)
		start := time.Now()
		var arrivals []message
		far.onData = func(b []byte) { arrivals = append(arrivals, message{time.Since(start), string(b)}) }
		for _, text := range []string{"a", "b", "c"} {
			_, err := io.WriteString(near, text)
			require.NoError(t, err)
		}
		time.Sleep(sec)
		near.update(func() { assert.Equal(t, []message{{5 * ms, "a"}, {55 * ms, "bc"}}, arrivals) })
	})
}
