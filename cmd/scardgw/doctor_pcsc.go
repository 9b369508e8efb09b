package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"

	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/pcsc"
	"scardgw/internal/reader/pcsc/memory"
	"scardgw/internal/reader/pcsc/service"
)

const (
	pcscDriver    = "pcsc"
	installPolkit = "for the service, copy deploy/scardgw.rules to /etc/polkit-1/rules.d/50-scardgw.rules, as the .deb does; " +
		"for another user, put that name into the rule"
)

// checkPCSC lists the PC/SC readers. A system without any is no fault: if the
// settings name one, that reader's own check has failed.
func (d *doctor) checkPCSC(ctx context.Context, plans []readerPlan) {
	const check = "PC/SC readers"
	names, err := pcsc.List(ctx, pcsc.NewSystem())
	switch {
	case errors.Is(err, service.ErrNotRunning):
		d.add(check, verdictOK, "none found; "+service.ErrNotRunning.Error(), "")
	case err != nil:
		d.add(check, verdictWarn, err.Error(), pcscAdvice(runtime.GOOS, err))
	default:
		for i, name := range names {
			names[i] = fmt.Sprintf("%q", name)
		}
		d.add(check, verdictOK, cmp.Or(strings.Join(names, ", "), "none found"), "")
	}

	usesPCSC := slices.ContainsFunc(plans, func(p readerPlan) bool { return p.Driver == pcscDriver })
	if usesPCSC && err == nil && serviceLacksPolkitRule(os.DirFS("/")) {
		d.add("polkit", verdictWarn, "pcscd admits this user, but no rule admits the scardgw service", installPolkit)
	}
}

// serviceLacksPolkitRule reports whether the systemd service is installed beside
// a pcscd that asks polkit, and without its rule. Whoever runs doctor is mostly
// root or logged in, and so would never meet the refusal.
func serviceLacksPolkitRule(root fs.FS) bool {
	mayExist := func(path string) bool {
		_, err := fs.Stat(root, path)
		return !errors.Is(err, fs.ErrNotExist)
	}
	return mayExist("usr/share/polkit-1/actions/org.debian.pcsc-lite.policy") &&
		(mayExist("etc/systemd/system/scardgw.service") || mayExist("usr/lib/systemd/system/scardgw.service")) &&
		!mayExist("etc/polkit-1/rules.d/50-scardgw.rules") && !mayExist("usr/share/polkit-1/rules.d/50-scardgw.rules")
}

// checkPCSCChoice warns of a name that may pick the wrong reader, and of a card in
// another slot. For such a card it returns what to do.
func (d *doctor) checkPCSCChoice(ctx context.Context, check string, reader engine.Reader) (next string) {
	adviser, ok := reader.(pcsc.Adviser)
	if !ok {
		return ""
	}
	adviser.AdviseTo(func(a pcsc.Advice) {
		d.add(check, verdictWarn, a.Problem, a.Remedy)
		if a.Topic == pcsc.CardInOtherSlot {
			next = "name the slot that has the card, as above, or move the card"
		}
	})
	_, _ = reader.Status(ctx) // a failure shows in the card's check
	return next
}

// checkPCSCCard warns of a memory card that resets well, but that the gateway
// cannot answer for.
func (d *doctor) checkPCSCCard(check string, plan readerPlan, reader engine.Reader, atr []byte) {
	if plan.Driver != pcscDriver || plan.CardType != "" {
		return
	}
	doubt := memory.Doubt(cmp.Or(string(plan.MemoryDialect), reader.String()), atr)
	if doubt == nil {
		return
	}
	next := "use such a reader, or this reader's own commands"
	if _, ok := errors.AsType[*memcard.HeaderError](doubt); ok {
		next = memoryCardAdvice(plan.Driver, doubt)
	}
	d.add(check, verdictWarn, doubt.Error(), next)
}

func pcscAdvice(goos string, err error) string {
	denied, stopped := errors.Is(err, service.ErrDenied), errors.Is(err, service.ErrNotRunning)
	switch {
	case errors.Is(err, pcsc.ErrSameReader):
		return "give each entry more of its reader's name, such as the serial number, from the PC/SC readers listed here"
	case errors.Is(err, engine.ErrUnsupported):
		return "this reader cannot drive this card; try another reader, and check --card-type"
	case goos == "windows" && (denied || stopped):
		return "plug the reader in, which starts the Smart Card service, and check that this service is not disabled"
	case goos == "windows", goos == "darwin":
		return "plug the reader in, and name one of the PC/SC readers listed here"
	case denied:
		return "polkit admits only users who are logged in at this computer; " + installPolkit
	case stopped:
		return "install pcscd, and run 'sudo systemctl start pcscd.socket'"
	}
	return "plug the reader in, name one of the PC/SC readers listed here, and check that pcscd has its driver, usually libccid"
}
