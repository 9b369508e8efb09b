//go:build interop

package deploy_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/testutil/program"
)

// Debian 12's pcscd does not ask polkit, so pkcheck asks what a newer one would.
func TestPolkitAdmitsTheServiceAlone(t *testing.T) {
	if !program.Isolate(t) {
		return
	}
	const serviceUID, otherUID = 61234, 61235
	const accessPCSC, accessCard, otherAction = "org.debian.pcsc-lite.access_pcsc", "org.debian.pcsc-lite.access_card", "org.example.other"
	policy := "<policyconfig>"
	for _, action := range []string{accessPCSC, accessCard, otherAction} {
		policy += fmt.Sprintf(`<action id=%q><defaults><allow_any>no</allow_any><allow_active>yes</allow_active></defaults></action>`, action)
	}
	rule, err := os.ReadFile("scardgw.rules")
	require.NoError(t, err)
	users, err := os.ReadFile("/etc/passwd")
	require.NoError(t, err)
	users = fmt.Appendf(users, "scardgw:x:%d:%[1]d::/:/bin/false\nother:x:%d:%[2]d::/:/bin/false\n", serviceUID, otherUID)

	// These mounts are seen only inside the test's namespaces.
	for path, content := range map[string][]byte{
		"/usr/share/polkit-1/actions/test.policy":      []byte(policy + "</policyconfig>"),
		"/usr/share/polkit-1/rules.d/50-scardgw.rules": rule,
	} {
		require.NoError(t, syscall.Mount("tmpfs", filepath.Dir(path), "tmpfs", 0, ""))
		require.NoError(t, os.WriteFile(path, content, 0o644))
	}
	require.NoError(t, os.WriteFile("/run/passwd", users, 0o644))
	require.NoError(t, syscall.Mount("/run/passwd", "/etc/passwd", "", syscall.MS_BIND, ""))
	require.NoError(t, os.Mkdir("/run/dbus", 0o755))
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/run/dbus/system_bus_socket")
	program.Start(t, exec.Command("dbus-daemon", "--system", "--nofork", "--nopidfile", "--print-address")).Await(1, "unix:")
	program.Start(t, exec.Command("/usr/lib/polkit-1/polkitd")).Await(1, "Acquired the name")

	verdicts := func(uid uint32) string {
		subject := exec.Command("sleep", "infinity")
		subject.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
		pid := program.Start(t, subject).PID()
		var answers []string
		for _, action := range []string{accessPCSC, accessCard, otherAction} {
			check := program.Start(t, exec.Command("pkcheck", "--action-id", action, "--process", fmt.Sprint(pid)))
			answers = append(answers, map[int]string{0: "yes", 1: "no"}[check.Wait()])
		}
		return strings.Join(answers, " ")
	}
	assert.Equal(t, "yes yes no", verdicts(serviceUID))
	assert.Equal(t, "no no no", verdicts(otherUID))
}
