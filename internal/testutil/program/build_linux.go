package program

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// buildFolder, in the module's root, keeps the programs between runs, so that
// the Go tool links one again only when its sources have changed.
const buildFolder = ".build"

// Target says what to build the program for. With an OS or an Arch, it is built
// as a release is, which compiles every package anew. The zero value is for this
// machine, and only links the packages that "go test" has compiled.
type Target struct {
	OS, Arch string // as GOOS and GOARCH; "arm" is ARMv6, as in a release
	Tags     string // build tags, separated by commas
}

// Release is for this machine, and static. It suits a guest, and figures of memory.
var Release = Target{OS: runtime.GOOS}

var builds sync.Map // from Target to func() (path string, err error)

// Build returns the program for this machine.
func Build(tb testing.TB) Program { return Target{}.Build(tb) }

// Build returns the program for the target. A test process builds it once.
func (t Target) Build(tb testing.TB) Program {
	tb.Helper()
	build, _ := builds.LoadOrStore(t, sync.OnceValues(t.build))
	path, err := build.(func() (string, error))()
	require.NoError(tb, err)
	return Program{Path: path}
}

func (t Target) build() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	name, flags, env := "test", []string{"-buildvcs=false", "-tags", t.Tags}, os.Environ()
	if t.OS != "" || t.Arch != "" {
		system, arch := cmp.Or(t.OS, runtime.GOOS), cmp.Or(t.Arch, runtime.GOARCH)
		name = system + "-" + arch
		flags = append(flags, "-trimpath")
		env = append(env, "CGO_ENABLED=0", "GOOS="+system, "GOARCH="+arch, "GOARM=6")
	}
	dir := filepath.Join(root, buildFolder, strings.TrimSuffix(name+"-"+t.Tags, "-"))
	lock, err := lockFolder(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()

	path := filepath.Join(dir, "scardgw")
	if t.OS == "windows" {
		path += ".exe"
	}
	build := exec.Command("go", slices.Concat([]string{"build", "-o", path}, flags, []string{"scardgw/cmd/scardgw"})...)
	build.Env = env
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the program: %w\n%s", err, out)
	}
	return path, nil
}

// lockFolder makes dir, and waits until no other package's tests build in it.
func lockFolder(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		_ = lock.Close()
		return nil, err
	}
	return lock, nil
}

var moduleRoot = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("finding go.mod: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(out)))
	return root, noteSources(root)
})

// noteSources looks at every source file. The test cache records that, and so
// drops a result when the program changes; it knows nothing of the build.
func noteSources(root string) error {
	return filepath.Walk(root, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && (info.Name() == ".git" || info.Name() == "dist" || info.Name() == buildFolder) {
			return filepath.SkipDir
		}
		return nil
	})
}
