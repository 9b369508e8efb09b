package spool

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/windows"
)

// createPrivate gives the file to this user, the system and the administrators,
// whatever the folder would pass on.
func createPrivate(path string) (*os.File, error) {
	user, err := windows.GetCurrentProcessToken().GetTokenUser()
	if err != nil {
		return nil, err
	}
	rights, err := windows.SecurityDescriptorFromString("D:P(A;;FA;;;SY)(A;;FA;;;BA)(A;;FA;;;" + user.User.Sid.String() + ")")
	if err != nil {
		return nil, err
	}
	security := windows.SecurityAttributes{SecurityDescriptor: rights}
	security.Length = uint32(unsafe.Sizeof(security))
	return createUnshared(path, &security, windows.CREATE_NEW, windows.FILE_ATTRIBUTE_NORMAL)
}

func createUnshared(path string, security *windows.SecurityAttributes, mode, flags uint32) (*os.File, error) {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return nil, err
	}
	handle, err := windows.CreateFile(name, windows.GENERIC_WRITE, 0, security, mode, flags, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(handle), path), nil
}

func (systemDisk) rename(from, to string) error {
	oldName, err := windows.UTF16PtrFromString(from)
	if err != nil {
		return err
	}
	newName, err := windows.UTF16PtrFromString(to)
	if err != nil {
		return err
	}
	return os.NewSyscallError("MoveFileEx", windows.MoveFileEx(oldName, newName, windows.MOVEFILE_WRITE_THROUGH))
}

// syncFolder has nothing to do, as rename writes through.
func (systemDisk) syncFolder(string) error { return nil }

func lockFolder(dir string) (io.Closer, error) {
	lock, err := createUnshared(filepath.Join(dir, "scardgw.lock"), nil, windows.OPEN_ALWAYS, windows.FILE_FLAG_DELETE_ON_CLOSE)
	if errors.Is(err, windows.ERROR_SHARING_VIOLATION) {
		return nil, ErrInUse
	}
	if err != nil {
		return nil, err
	}
	return lock, nil
}
