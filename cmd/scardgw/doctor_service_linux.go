package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"scardgw/config"
	"scardgw/internal/service"
)

// checkServiceFiles looks at the files as the systemd service would, which is not
// root, and has credentials that exist only while it runs. It replaces each
// credential in readers with its source, for the checks that follow.
func (d *doctor) checkServiceFiles(cmd *cobra.Command, readers []config.Reader) {
	ctx, cancel := context.WithTimeout(cmd.Context(), doctorStepTimeout)
	defer cancel()
	unit, err := service.InstalledUnit(ctx)
	if err != nil {
		return // no service, so nothing to agree with
	}
	settings, _ := filepath.Abs(cmp.Or(cmd.Flag("config").Value.String(), os.Getenv("SCARDGW_CONFIG")))
	files := []string{settings}
	for i := range readers {
		tls := &readers[i].TLS
		canLoad := true
		for _, path := range []*string{&tls.CertFile, &tls.KeyFile, &tls.ClientCAFile} {
			switch {
			case service.IsCredential(*path):
				*path = d.findCredential(unit, *path)
				canLoad = canLoad && *path != ""
			case *path != "":
				absolute, _ := filepath.Abs(*path)
				files = append(files, absolute)
			}
		}
		if !canLoad {
			*tls = config.TLS{}
		}
	}
	if unit.UsesSettings(settings) {
		slices.Sort(files[1:])
		d.checkReadable(ctx, unit, slices.Compact(files))
	}
}

// findCredential returns the credential's source, or "" if doctor cannot read it.
func (d *doctor) findCredential(unit service.Unit, credential string) string {
	source, err := unit.Source(credential)
	if err == nil {
		var file *os.File
		file, err = os.Open(source)
		_ = file.Close()
	}
	switch {
	case err == nil:
		d.add("service", verdictOK, credential+" comes from "+source, "")
		return source
	case errors.Is(err, service.ErrOpaque):
		d.add("service", verdictWarn, credential+": "+err.Error(), "")
	case errors.Is(err, fs.ErrPermission):
		d.add("service", verdictWarn, credential+": "+err.Error(), "run doctor with sudo to check it")
	default:
		d.add("service", verdictFail, credential+": "+err.Error(),
			fmt.Sprintf("with 'sudo systemctl edit scardgw', set LoadCredential=%s:FILE under [Service]", filepath.Base(credential)))
	}
	return ""
}

// checkReadable takes the settings file first, and then the TLS files.
func (d *doctor) checkReadable(ctx context.Context, unit service.Unit, files []string) {
	for i, path := range files {
		err := unit.CheckReadable(ctx, path)
		next := fmt.Sprintf("with 'sudo systemctl edit scardgw', add LoadCredential=%[1]s:%[2]s under [Service], "+
			"and name /run/credentials/scardgw.service/%[1]s in the settings", filepath.Base(path), path)
		if i == 0 {
			next = "keep the settings in /etc/scardgw, and let every user read them"
		}
		switch {
		case errors.Is(err, fs.ErrNotExist): // loading it will say so
		case errors.Is(err, service.ErrNeedsRoot):
			d.add("service", verdictWarn, err.Error(), "run doctor with sudo")
			return
		case err != nil:
			d.add("service", verdictFail, path+": "+err.Error(), next)
		default:
			d.add("service", verdictOK, "it can read "+path, "")
		}
	}
}
