package server

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"scardgw/internal/printer"
	"scardgw/internal/printer/link"
)

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

// BenchmarkRoundTrip compares a command on the unpaced simulated CHIPDRIVE with
// a bare echo of its line. They take turns, so that both see the same load.
func BenchmarkRoundTrip(b *testing.B) {
	const batch = 100
	gateway := start(b, setup{quiet: true}).dial().send(serialLine).expect(serialReply)
	echo := dial(b, serveEach(b, func(conn net.Conn) {
		for buf := make([]byte, 100); ; {
			n, err := conn.Read(buf)
			if err != nil {
				return
			}
			_, _ = conn.Write(buf[:n])
		}
	}))
	require.NoError(b, gateway.SetDeadline(time.Time{}))
	trips := func(p peer, want string) time.Duration {
		line, reply := []byte(serialLine), make([]byte, len(want))
		return timed(func() {
			for range batch {
				_, _ = p.Write(line)
				if _, err := io.ReadFull(p, reply); err != nil || string(reply) != want {
					b.Fatalf("got %q: %v", reply, err)
				}
			}
		})
	}
	var viaGateway, viaEcho time.Duration
	for b.Loop() {
		viaGateway += trips(gateway, serialReply)
		viaEcho += trips(echo, serialLine)
	}
	b.ReportMetric(float64(viaGateway)/float64(b.N*batch), "ns/op")
	b.ReportMetric(float64(viaEcho)/float64(b.N*batch), "echo-ns/op")
	b.ReportMetric(float64(viaGateway)/float64(viaEcho), "x-echo")
}

const jobSize = 64 << 20

func repeated(job string) []byte { return bytes.Repeat([]byte(job), jobSize/len(job)) }

func noiseAfter(header string) []byte {
	job := append([]byte(header), make([]byte, jobSize)...)
	_, _ = rand.NewChaCha8([32]byte{}).Read(job[len(header):])
	return job
}

var benchmarkJobs = []struct {
	name string
	make func() []byte
}{
	{"bitmap", func() []byte { return noiseAfter(fmt.Sprintf("! 0 200 200 210 1\r\nCG 1024 %d 0 0 ", jobSize/1024)) }},
	{"noise", func() []byte { return noiseAfter("") }},
	{"text", func() []byte {
		return repeated("2 x Coffee, large                   7.80\r\nCard payment approved, thank you for your visit\r\n")
	}},
	{"CPCL", func() []byte {
		return repeated("! 0 200 200 406 1\r\nTEXT 4 0 30 40 Example Logistics Ltd\r\nTEXT 7 0 30 90 12 Harbour Road, Portsmouth\r\n" +
			"LINE 30 130 540 130 2\r\nBARCODE 128 1 1 50 30 150 00340123450000000017\r\nFORM\r\nPRINT\r\n")
	}},
	{"ZPL", func() []byte {
		return repeated("^XA^FO30,40^A0N,40,40^FDExample Logistics Ltd^FS\r\n^FO30,90^A0N,28,28^FD12 Harbour Road, Portsmouth^FS\r\n" +
			"^FO30,130^GB510,2,2^FS\r\n^FO30,150^BY2^BCN,50,Y,N,N^FD00340123450000000017^FS^XZ\r\n")
	}},
	{"ZPL-graphic", func() []byte {
		return repeated("^XA^FO0,0^GFA,65536,65536,64," + string(bytes.Repeat([]byte("0FF03C81"), 16384)) + "^FS^XZ")
	}},
}

// BenchmarkForward compares a 64 MiB job through the gateway with the same job
// through an io.Copy between two sockets, which Linux does inside the kernel.
func BenchmarkForward(b *testing.B) {
	for _, kind := range benchmarkJobs {
		b.Run(kind.name, func(b *testing.B) {
			job, received := kind.make(), make(chan int64, 1)
			sink := serveEach(b, func(conn net.Conn) {
				n, _ := io.Copy(io.Discard, conn)
				received <- n
			})
			gateway := start(b, setup{quiet: true, Config: Config{ApplName: "CGW", Printer: printer.New(link.TCP(sink))}}).addr
			relay := serveEach(b, func(conn net.Conn) {
				if out, err := net.Dial("tcp", sink); err == nil {
					_, _ = io.Copy(out, conn)
					_ = out.Close()
				}
			})
			send := func(addr string) time.Duration {
				client := dial(b, addr)
				defer client.Close()
				return timed(func() {
					_, err := client.Write(job)
					require.NoError(b, err)
					client.closeWrite()
					require.EqualValues(b, len(job), <-received)
				})
			}
			var viaGateway, viaRelay time.Duration
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			for b.Loop() {
				viaGateway += send(gateway)
				viaRelay += send(relay)
			}
			runtime.ReadMemStats(&after)
			megabytes := float64(b.N) * float64(len(job)) / 1e6
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(megabytes/viaGateway.Seconds(), "MB/s")
			b.ReportMetric(megabytes/viaRelay.Seconds(), "relay-MB/s")
			b.ReportMetric(float64(viaRelay)/float64(viaGateway), "x-relay")
			b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/float64(b.N)/1024, "KiB/job")
		})
	}
}
