package metrics_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"scardgw/metrics"
	"scardgw/scard"
)

func Example() {
	registry := metrics.New("1.0.0")
	desk := registry.Reader("desk", func() (readerUp, cardPresent bool) { return true, false })
	desk.Command(scard.OpATR, 9*time.Millisecond, &scard.Error{Code: scard.CodeNoCard})

	response := httptest.NewRecorder()
	registry.Handler().ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(response.Body.String()) {
		if strings.Contains(line, `code="0x10"`) || strings.HasPrefix(line, "scard_reader_up") {
			fmt.Print(line)
		}
	}
	// Output:
	// scard_errors_total{code="0x10",reader="desk"} 1
	// scard_reader_up{reader="desk"} 1
}
