package main

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"scardgw/internal/printer/spool"
)

// Where the packaged service has its settings, and the only place where it may write.
const (
	packagedSettings    = "/etc/scardgw/scardgw.yaml"
	packagedStateFolder = "/var/lib/scardgw"
)

func (d *doctor) checkSpool(cmd *cobra.Command, dir string) {
	const check = "spool-dir"
	if dir == "" {
		return
	}
	isPackaged := cmd.Flag("config").Value.String() == packagedSettings
	isStateFolder := strings.HasPrefix(dir+"/", packagedStateFolder+"/")
	jobs, err := spool.Inspect(dir)
	switch {
	case errors.Is(err, spool.ErrInUse):
		d.add(check, verdictFail, err.Error(), "stop that gateway, or give each one a folder of its own")
	case errors.Is(err, spool.ErrNewer):
		d.add(check, verdictFail, err.Error(), "")
	case errors.Is(err, fs.ErrPermission) && isStateFolder:
		d.add(check, verdictWarn, err.Error(), "it is the service's folder; run doctor with sudo to check it")
	case err != nil:
		d.add(check, verdictFail, err.Error(), "name a folder that this user can write to, on a disk with free space")
	case isPackaged && !isStateFolder:
		d.add(check, verdictWarn, "as it is shipped, the service cannot write to "+dir, "use "+packagedStateFolder)
	default:
		d.add(check, verdictOK, fmt.Sprintf("%s can take jobs, and holds %d", dir, jobs), "")
	}
}
