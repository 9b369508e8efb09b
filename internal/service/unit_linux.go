package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/coreos/go-systemd/v22/unit"
)

// credentialFolder exists only while the service runs.
const credentialFolder = "/run/credentials/" + Name + ".service/"

// Errors from [Unit.Source] and [Unit.CheckReadable].
var (
	ErrNoCredential = errors.New("the service has no such credential")
	ErrOpaque       = errors.New("only systemd can get at this credential")
	ErrUnreadable   = errors.New("the service may not read it")
	ErrHidden       = errors.New("the service cannot see that folder")
	ErrNeedsRoot    = errors.New("only root can find out what the service may read")
)

// Unit is the installed systemd unit, with its overrides.
type Unit struct {
	// options has each assignment of the [Service] section since the last empty one.
	options map[string][]string
}

// InstalledUnit fails if there is no such unit, or no systemd.
func InstalledUnit(ctx context.Context) (Unit, error) {
	// "systemctl show" cannot print credentials in systemd 252.
	text, err := exec.CommandContext(ctx, "systemctl", "cat", Name+".service").Output()
	if err != nil {
		return Unit{}, err
	}
	return parseUnit(strings.NewReader(string(text)))
}

func parseUnit(r io.Reader) (Unit, error) {
	options, err := unit.DeserializeOptions(r)
	u := Unit{map[string][]string{}}
	for _, o := range options {
		switch {
		case o.Section != "Service":
		case o.Value == "":
			delete(u.options, o.Name)
		default:
			u.options[o.Name] = append(u.options[o.Name], o.Value)
		}
	}
	return u, err
}

func (u Unit) last(option string) string {
	values := u.options[option]
	if len(values) == 0 {
		return ""
	}
	return values[len(values)-1]
}

func (u Unit) isOn(option string) bool {
	return slices.Contains([]string{"yes", "true", "on", "1", "tmpfs"}, strings.ToLower(u.last(option)))
}

// UsesSettings reports whether the service is started with that settings file.
func (u Unit) UsesSettings(path string) bool {
	given, err := os.Stat(path)
	return err == nil && slices.ContainsFunc(strings.Fields(u.last("ExecStart")), func(word string) bool {
		named, err := os.Stat(strings.Trim(strings.TrimPrefix(word, "--config="), `"'`))
		return err == nil && os.SameFile(given, named)
	})
}

// IsCredential reports whether systemd makes the file for the service.
func IsCredential(path string) bool { return strings.HasPrefix(path, credentialFolder) }

// Source returns the file of which a credential is a copy.
func (u Unit) Source(credential string) (string, error) {
	id := strings.TrimPrefix(credential, credentialFolder)
	for _, option := range []string{"LoadCredential", "LoadCredentialEncrypted", "SetCredential", "SetCredentialEncrypted"} {
		for _, value := range slices.Backward(u.options[option]) {
			name, source, _ := strings.Cut(value, ":")
			// A folder gives one credential for each file, named ID_FILE.
			file, isInFolder := strings.CutPrefix(id, name+"_")
			isPlainPath := option == "LoadCredential" && filepath.IsAbs(source) && !strings.Contains(source, "%")
			switch {
			case name == id && isPlainPath:
				return source, nil
			case isInFolder && isPlainPath && isFolder(source):
				return filepath.Join(source, file), nil
			case name == id:
				return "", ErrOpaque
			}
		}
	}
	return "", ErrNoCredential
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// CheckReadable asks the kernel whether the service's user may read a file that exists.
func (u Unit) CheckReadable(ctx context.Context, path string) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	for _, folder := range u.hiddenFolders() {
		if strings.HasPrefix(path, folder) || strings.HasPrefix(target, folder) {
			return fmt.Errorf("%w, %s", ErrHidden, folder)
		}
	}
	if os.Geteuid() != 0 {
		return ErrNeedsRoot
	}
	probe := exec.CommandContext(ctx, "test", "-r", path)
	probe.Dir = "/"
	probe.SysProcAttr = &syscall.SysProcAttr{Credential: u.identity()}
	err = probe.Run()
	if _, hasRun := errors.AsType[*exec.ExitError](err); hasRun {
		return ErrUnreadable
	}
	return err
}

func (u Unit) hiddenFolders() (folders []string) {
	if len(u.options["BindPaths"])+len(u.options["BindReadOnlyPaths"]) > 0 {
		return nil // they may show any folder again
	}
	if u.isOn("ProtectHome") {
		folders = append(folders, "/home/", "/root/", "/run/user/")
	}
	if u.isOn("PrivateTmp") || u.isOn("DynamicUser") {
		folders = append(folders, "/tmp/", "/var/tmp/")
	}
	return folders
}

// identity returns the service's user and groups, or the like of them.
func (u Unit) identity() *syscall.Credential {
	const dynamicID = 65519 // the last that systemd hands out
	name := u.last("User")
	if name == "" && !u.isOn("DynamicUser") {
		return nil // root
	}
	id := &syscall.Credential{Uid: dynamicID, Gid: dynamicID}
	groups := strings.Fields(strings.Join(u.options["SupplementaryGroups"], " ") + " " + u.last("Group"))
	if account, err := user.Lookup(cmp.Or(name, Name)); err == nil {
		memberships, _ := account.GroupIds()
		groups = append(groups, memberships...)
		id.Uid, _ = parseID(account.Uid)
	}
	for _, group := range groups {
		if found, err := user.LookupGroup(group); err == nil {
			group = found.Gid
		}
		if gid, ok := parseID(group); ok {
			id.Groups = append(id.Groups, gid)
		}
	}
	return id
}

func parseID(text string) (uint32, bool) {
	id, err := strconv.ParseUint(text, 10, 32)
	return uint32(id), err == nil
}
