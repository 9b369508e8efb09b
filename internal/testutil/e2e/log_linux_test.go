package e2e

import (
	"bufio"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/certs"
	"scardgw/internal/testutil/program"
)

func TestAClientCannotFloodTheLog(t *testing.T) {
	g := serve(t)
	flood := strings.Repeat("! U1 S-CARD DEBUG-ON CT_DATA 10 8010000008\n! U1 S-CARD ?\n", 1000)
	for range 3 {
		assert.Equal(t, strings.Repeat(serialReply+"1512", 1000), netcat(t, g.Addr, flood))
	}
	require.Zero(t, g.Stop(syscall.SIGTERM))
	assert.Less(t, strings.Count(g.Log(), "\n"), 1200)
	assert.Contains(t, g.Log(), "lines_skipped=")
}

func TestALogThatNobodyReadsHoldsUpNeitherACommandNorAStop(t *testing.T) {
	log, stderr, err := os.Pipe()
	require.NoError(t, err)
	defer log.Close()
	cmd := program.Build(t).Command(t.Context(), "serve", "--listen", anyPort, "--metrics-listen=", "--log-level=debug")
	cmd.Stderr = stderr
	require.NoError(t, cmd.Start())
	require.NoError(t, stderr.Close())
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	var addr []string
	for lines := bufio.NewScanner(log); addr == nil && lines.Scan(); {
		addr = regexp.MustCompile(`addr=(\S+)`).FindStringSubmatch(lines.Text())
	}
	require.NotNil(t, addr)

	assert.Equal(t, strings.Repeat(serialReply, 1000), netcat(t, addr[1], strings.Repeat(serialLine, 1000)))
	require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
	assert.NoError(t, cmd.Wait())
}

func TestAnExpiredCertificateIsReported(t *testing.T) {
	expired := certs.New(t, "gateway", -time.Hour)
	args := []string{"--tls-cert", expired.CertFile, "--tls-key", expired.KeyFile}
	g := serve(t, args...)
	g.Await(1, "level=WARN.*expired on")
	_, page := g.Get("/metrics")
	assert.Regexp(t, `scard_tls_certificate_expiry_timestamp_seconds\S* [1-9]`, page)
	out, _ := program.Build(t).Run(t, append([]string{"doctor", "--listen", anyPort, "--metrics-listen="}, args...)...)
	assert.Regexp(t, "warn +tls: .* expired on", out)
}
