package pemfile

import (
	"context"
	"log/slog"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/certs"
)

const day = 24 * time.Hour

func TestLoadServerNamesTheCause(t *testing.T) {
	a, b := certs.New(t, "a", time.Hour), certs.New(t, "b", time.Hour)
	locked := certs.WriteFile(t, "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n")
	for want, files := range map[string][3]string{
		"reading the TLS certificate: open": {a.CertFile + "x", a.KeyFile},
		"is not a PEM file":                 {a.CertFile, certs.WriteFile(t, "key")},
		"a PEM file is needed":              {certs.WriteFile(t, "\x30\x82\x00\x01\x02\x03\x04\x05\x06\x07\x08"), a.KeyFile},
		"does not match":                    {a.CertFile, b.KeyFile},
		"switched":                          {a.KeyFile, a.CertFile},
		"has a passphrase":                  {a.CertFile, locked},
		"holds no PEM certificate":          {a.CertFile, a.KeyFile, b.KeyFile},
		"reading the client CA: open":       {a.CertFile, a.KeyFile, b.CertFile + "x"},
	} {
		_, err := LoadServer(files[0], files[1], files[2])
		assert.ErrorContains(t, err, want)
	}
}

func TestWatchWarnsDailyUntilTheRenewal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, authority := certs.New(t, "old", 90*day), certs.New(t, "authority", 100*day)
		s, err := LoadServer(old.CertFile, old.KeyFile, authority.CertFile)
		require.NoError(t, err)
		began := time.Now()
		watch := func(d time.Duration) (log string, expiry time.Duration) {
			ctx, cancel := context.WithTimeout(t.Context(), d)
			defer cancel()
			var out strings.Builder
			s.Watch(ctx, slog.New(slog.NewTextHandler(&out, nil)), func(at time.Time) { expiry = at.Sub(began) })
			return out.String(), expiry
		}
		time.Sleep(75 * day)
		log, expiry := watch(2*day + time.Hour)
		assert.Equal(t, 2, strings.Count(log, old.CertFile[len(old.CertFile)-8:]))
		assert.Contains(t, log, "expires on")
		assert.Equal(t, 90*day, expiry)

		time.Sleep(13 * day)
		assert.ErrorContains(t, s.Expiry().Problem(), "expired on")
		renewed := certs.New(t, "renewed", 90*day)
		require.NoError(t, os.Rename(renewed.CertFile, old.CertFile))
		require.NoError(t, os.Rename(renewed.KeyFile, old.KeyFile))
		_, expiry = watch(time.Hour)
		assert.Equal(t, 100*day, expiry)
		assert.Equal(t, authority.CertFile, s.Expiry().Path)
	})
}

func TestAShortLivedCertificateIsNotAlwaysExpiring(t *testing.T) {
	c := certs.New(t, "a", day)
	s, err := LoadServer(c.CertFile, c.KeyFile, "")
	require.NoError(t, err)
	assert.NoError(t, s.Expiry().Problem())
}
