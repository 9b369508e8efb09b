package service

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// shippedUnit returns the unit as "systemctl cat" prints it with an override.
func shippedUnit(t *testing.T, override string) Unit {
	text, err := os.ReadFile("../../deploy/scardgw.service")
	require.NoError(t, err)
	u, err := parseUnit(strings.NewReader(string(text) + "\n# override.conf\n[Service]\n" + override + "\n"))
	require.NoError(t, err)
	return u
}

func TestACredentialIsTracedToItsFile(t *testing.T) {
	dir := t.TempDir()
	u := shippedUnit(t, strings.Join([]string{
		"LoadCredential=dropped:/etc/dropped", "LoadCredential=", "LoadCredential=key.pem:/etc/old.pem", "LoadCredential=key.pem:/etc/new.pem",
		"LoadCredential=tls:" + dir, "LoadCredential=stored", "LoadCredentialEncrypted=sealed:/etc/sealed",
	}, "\n"))
	for id, want := range map[string]string{"key.pem": "/etc/new.pem", "tls_key.pem": dir + "/key.pem"} {
		source, err := u.Source(credentialFolder + id)
		require.NoError(t, err)
		assert.Equal(t, want, source)
	}
	for id, want := range map[string]error{"dropped": ErrNoCredential, "key.pem_2": ErrNoCredential, "stored": ErrOpaque, "sealed": ErrOpaque} {
		_, err := u.Source(credentialFolder + id)
		assert.ErrorIs(t, err, want, id)
	}
}

func TestWhatTheServiceCanRead(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can act as the service")
	}
	dir, err := os.MkdirTemp("/tmp", "scardgw")
	require.NoError(t, err)
	defer os.RemoveAll(dir)
	key := filepath.Join(dir, "key.pem")
	require.NoError(t, os.WriteFile(key, nil, 0o600))
	require.NoError(t, os.Chown(key, 0, 4321))
	assert.ErrorIs(t, shippedUnit(t, "").CheckReadable(t.Context(), key), ErrHidden)

	for _, c := range []struct {
		folder, file os.FileMode
		override     string
		want         error
	}{
		{0o755, 0o644, "", nil},
		{0o755, 0o640, "", ErrUnreadable},
		{0o700, 0o644, "", ErrUnreadable},
		{0o755, 0o640, "SupplementaryGroups=4321", nil},
		{0o700, 0o600, "DynamicUser=no", nil},
	} {
		require.NoError(t, os.Chmod(dir, c.folder))
		require.NoError(t, os.Chmod(key, c.file))
		u := shippedUnit(t, "BindReadOnlyPaths="+dir+"\n"+c.override)
		assert.ErrorIs(t, u.CheckReadable(t.Context(), key), c.want, "%v", c)
	}
}

func TestOnlyTheServicesOwnSettingsCount(t *testing.T) {
	for _, flag := range []string{"--config ", "--config="} {
		u := shippedUnit(t, "ExecStart=\nExecStart=/usr/bin/scardgw serve "+flag+"../../deploy/scardgw.yaml")
		assert.True(t, u.UsesSettings("../../deploy/./scardgw.yaml"))
		assert.False(t, u.UsesSettings("../../deploy/alerts.yml"))
		assert.False(t, u.UsesSettings(""))
	}
}
