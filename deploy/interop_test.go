//go:build interop && linux

package deploy_test

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

const patience, interval = program.Patience, 100 * time.Millisecond

// run runs a tool to its end. A tool that is not installed fails the test.
func run(t *testing.T, stdin, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Stdin = strings.NewReader(stdin)
	return program.Output(t, cmd)
}

func get(t require.TestingT, url string) string {
	response, err := (&http.Client{Timeout: patience}).Get(url)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, response.StatusCode, "%s", body)
	return string(body)
}

// query returns the values of an instant query.
func query(t require.TestingT, prometheus, expr string) (values []any) {
	var reply struct {
		Data struct{ Result []struct{ Value [2]any } }
	}
	require.NoError(t, json.Unmarshal([]byte(get(t, "http://"+prometheus+"/api/v1/query?query="+url.QueryEscape(expr))), &reply))
	for _, sample := range reply.Data.Result {
		values = append(values, sample.Value[1])
	}
	return values
}

func TestPromtoolAcceptsTheRules(t *testing.T) {
	run(t, "", "promtool", "check", "rules", "--lint-fatal", "alerts.yml")
	run(t, "", "promtool", "test", "rules", "alerts_test.yml")
}

func TestPrometheusScrapesTheGateway(t *testing.T) {
	dir := t.TempDir()
	gateway := program.Build(t).Serve(t, "--config=scardgw.yaml", "--spool-dir", t.TempDir())
	target := strings.TrimPrefix(gateway.URL, "http://")
	run(t, get(t, "http://"+target+"/metrics"), "promtool", "check", "metrics")

	// The manual's configuration, aimed at this gateway and sped up.
	example := matches("(?s)```yaml\n(.*?)```", read(t, manual))
	require.Len(t, example, 1)
	require.Contains(t, example[0][1], "127.0.0.1:9101")
	settings := "global: {evaluation_interval: 1s}\n" + strings.NewReplacer("127.0.0.1:9101", target, "15s", "1s").Replace(example[0][1])
	require.NoError(t, os.WriteFile(filepath.Join(dir, "prometheus.yml"), []byte(settings), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "alerts.yml"), []byte(read(t, "alerts.yml")), 0o600))
	prometheus := program.Start(t, exec.Command("prometheus", "--config.file="+filepath.Join(dir, "prometheus.yml"),
		"--storage.tsdb.path="+filepath.Join(dir, "data"), "--web.listen-address=127.0.0.1:0")).Await(1, `"Listening on" address=(127\.0\.0\.1:[1-9]\d*)`)
	becomes := func(expr, want string) {
		t.Helper()
		require.EventuallyWithT(t, func(c *assert.CollectT) {
			assert.Equal(c, []any{want}, query(c, prometheus, expr))
		}, patience, interval, expr)
	}

	const badLengths = `scard_errors_total{job="scardgw", reader="default", code="0x16"}`
	becomes(badLengths, "0")
	conn, err := net.Dial("tcp", gateway.Addr)
	require.NoError(t, err)
	defer conn.Close()
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(conn, strings.Repeat("! U1 S-CARD CT_DATA 99 8010000008\r\n", 2))
	require.NoError(t, err)
	replies := make([]byte, 4)
	_, err = io.ReadFull(conn, replies)
	require.NoError(t, err)
	require.Equal(t, []byte{0x15, 0x16, 0x15, 0x16}, replies)
	becomes(badLengths, "2")
	becomes("scard_reader_up", "1")

	grafana := strings.NewReplacer("$instance", ".*", "$reader", ".*", "$__rate_interval", "5m", "$__range", "6h")
	for _, panel := range readDashboard(t).Panels {
		for _, target := range panel.Targets {
			assert.NotEmpty(t, query(t, prometheus, grafana.Replace(target.Expr)), panel.Title)
		}
	}

	gateway.Kill()
	becomes(`ALERTS{alertname="ScardGatewayDown", alertstate="pending"}`, "1")
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	// The program is not installed, so any other stands in for it.
	stand, err := os.Executable()
	require.NoError(t, err)
	unit := filepath.Join(t.TempDir(), "scardgw.service")
	require.NoError(t, os.WriteFile(unit, []byte(strings.ReplaceAll(read(t, "scardgw.service"), "/usr/bin/scardgw", stand)), 0o644))
	assert.NotContains(t, run(t, "", "systemd-analyze", "verify", "--man=no", unit), "scardgw.service", "no warnings")
	run(t, "", "systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
}
