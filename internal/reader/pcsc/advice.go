package pcsc

import (
	"context"
	"fmt"
	"strings"
)

// Advice is something about the choice of reader that the operator should know.
type Advice struct {
	Topic           Topic
	Problem, Remedy string
}

// Adviser is a reader from [Open].
type Adviser interface {
	// AdviseTo has each Status pass on the advice that is new.
	AdviseTo(func(Advice))
}

// Topic is what advice is about.
type Topic uint8

// The topics.
const (
	VagueName Topic = iota
	CardInOtherSlot
)

func (r *reader) AdviseTo(advise func(Advice)) { r.advise = advise }

func (r *reader) adviseOn(ctx context.Context, names []string, hasCard bool) {
	r.say(VagueName, r.onMatches(names))
	if !hasCard {
		r.say(CardInOtherSlot, r.onOtherSlots(ctx, names))
	}
}

func (r *reader) say(t Topic, advice Advice) {
	advised := r.opts.Choice.advised
	advice.Topic = t
	if advice.Problem != "" && advice != advised[t] {
		r.advise(advice)
	}
	advised[t] = advice
}

func (r *reader) onMatches(names []string) Advice {
	found := matches(names, r.opts.Choice.part)
	if len(found) == 1 && r.opts.Choice.part == "" && keys.MatchString(r.name) {
		return Advice{
			Problem: fmt.Sprintf("the only reader, %q, looks like a security key, and the gateway keeps it until it is restarted", r.name),
			Remedy:  fmt.Sprintf("plug the card reader in and name it; if the key is meant, give --reader %q", settingFor(r.name, names)),
		}
	}
	if len(found) < 2 {
		return Advice{}
	}
	settings := make([]string, len(found))
	for i, name := range found {
		settings[i] = fmt.Sprintf("--reader %q", settingFor(name, names))
	}
	return Advice{
		Problem: fmt.Sprintf("the name matches %d readers, %q, and the gateway uses %q", len(found), found, r.name),
		Remedy:  "name one, with " + strings.Join(settings, " or "),
	}
}

func (r *reader) onOtherSlots(ctx context.Context, names []string) Advice {
	for _, name := range names {
		if name == r.name || !areSlotsOfOneDevice(name, r.name) {
			continue
		}
		if state, err := r.watch.State(ctx, name); err == nil && state.HasCard {
			return Advice{
				Problem: fmt.Sprintf("a card lies in %q, another slot of this device", name),
				Remedy:  fmt.Sprintf("to serve that slot, give --reader %q", settingFor(name, names)),
			}
		}
	}
	return Advice{}
}
