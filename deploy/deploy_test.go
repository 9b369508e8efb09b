// Package deploy_test holds the files of this folder, and the manual's page on
// them, against the metrics that the gateway really has.
package deploy_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"scardgw/engine"
	"scardgw/metrics"
)

const manual = "../docs/monitoring.md"

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

// exposition is /metrics of a gateway with one reader.
func exposition() string {
	registry := metrics.New("test")
	registry.Reader("desk", func() (bool, bool) { return true, true })
	recorder := httptest.NewRecorder()
	registry.Handler().ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return recorder.Body.String()
}

func matches(pattern, text string) [][]string {
	return regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1)
}

type rule struct {
	Alert, Expr string
	Labels      struct{ Severity string }
}

func rules(t *testing.T) []rule {
	var file struct{ Groups []struct{ Rules []rule } }
	require.NoError(t, yaml.Unmarshal([]byte(read(t, "alerts.yml")), &file))
	require.Len(t, file.Groups, 1)
	return file.Groups[0].Rules
}

type dashboard struct {
	Panels []struct {
		Title   string
		Targets []struct{ Expr string }
	}
	Templating struct{ List []struct{ Query string } }
}

func readDashboard(t *testing.T) (d dashboard) {
	require.NoError(t, json.Unmarshal([]byte(read(t, "grafana-dashboard.json")), &d))
	require.NotEmpty(t, d.Panels)
	return d
}

func TestQueriesUseOnlyRealSeries(t *testing.T) {
	var queries []string
	for _, r := range rules(t) {
		queries = append(queries, r.Expr)
	}
	d := readDashboard(t)
	for _, panel := range d.Panels {
		require.NotEmpty(t, panel.Targets, panel.Title)
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	for _, variable := range d.Templating.List[1:] { // the first is the data source
		queries = append(queries, variable.Query)
	}

	series := exposition() + "up 1\n"
	for _, query := range queries {
		selectors := matches(`\b(up|[a-z]+_\w+)\b(\{.*?\}|[^(]|$)`, strings.ReplaceAll(query, "$__rate_interval", ""))
		require.NotEmpty(t, selectors, query)
		for _, selector := range selectors {
			samples := fmt.Sprint(matches(`(?m)^`+selector[1]+`[{ ].*`, series))
			require.NotEqual(t, "[]", samples, "%s in %s", selector[1], query)
			for _, label := range matches(`(\w+)=(~?)(".*?")`, selector[2]) {
				switch name, pattern := label[1], label[2] != ""; {
				case name == "job" || name == "instance": // Prometheus adds them
				case pattern:
					assert.Contains(t, samples, name+`="`, query)
				default:
					assert.Contains(t, samples, label[0], query)
				}
			}
		}
	}
}

func TestTheManualListsEveryMetric(t *testing.T) {
	page, series := read(t, manual), exposition()
	families := matches(`(?m)^# TYPE (scard_\w+)`, series)
	assert.Len(t, matches("(?m)^\\| `scard_", page), len(families))
	for _, family := range families {
		labels := map[string]bool{}
		for _, sample := range matches(`(?m)^`+family[1]+`(?:_count)?\{.*`, series) {
			for _, label := range matches(`(\w+)="(.*?)"`, sample[0]) {
				labels[label[1]] = true
				if slices.Contains([]string{"operation", "result", "reason"}, label[1]) {
					assert.Contains(t, page, "`"+label[2]+"`")
				}
			}
		}
		assert.Contains(t, page, fmt.Sprintf("| `%s` | `%s` |", family[1], strings.Join(slices.Sorted(maps.Keys(labels)), "`, `")))
	}
	assert.Contains(t, page, fmt.Sprintf("adds %d series", strings.Count(series, `reader="desk"`)))
}

func TestEveryAlertIsDocumentedAndTested(t *testing.T) {
	page, tests := read(t, manual), read(t, "alerts_test.yml")
	assert.Len(t, matches("(?m)^\\| `Scard", page), len(rules(t)))
	for _, r := range rules(t) {
		assert.Contains(t, page, fmt.Sprintf("| `%s` | %s |", r.Alert, r.Labels.Severity))
		assert.Contains(t, tests, "- alertname: "+r.Alert+"\n", "a case in which it fires")
		assert.Contains(t, tests, "- {alertname: "+r.Alert+",", "a case in which it does not")
	}
}

func TestUnitIsUnprivilegedAndReachesSerialPorts(t *testing.T) {
	unit := map[string]string{}
	for _, line := range matches(`(?m)^(\w+)=(.*)`, read(t, "scardgw.service")) {
		unit[line[1]] = line[2]
	}
	assert.Subset(t, unit, map[string]string{
		"ExecStart":   "/usr/bin/scardgw serve --config /etc/scardgw/scardgw.yaml",
		"DynamicUser": "yes", "CapabilityBoundingSet": "", "SupplementaryGroups": "dialout lp",
		"StateDirectory": "scardgw",
	})
	for _, hidesPorts := range []string{"PrivateDevices", "DevicePolicy", "DeviceAllow", "ProtectClock"} {
		assert.NotContains(t, unit, hidesPorts)
	}
	stop, err := time.ParseDuration(unit["TimeoutStopSec"] + "s")
	require.NoError(t, err)
	assert.Greater(t, stop, engine.DefaultCommandTimeout)
}
