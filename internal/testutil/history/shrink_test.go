package history

import (
	"slices"
	"testing"
)

// fewer returns the lists that lack one element, and those in which simplify has
// changed one.
func fewer[T any](list []T, simplify func(T) []T) (lists [][]T) {
	for i := range list {
		lists = append(lists, slices.Delete(slices.Clone(list), i, i+1))
	}
	for i := 0; simplify != nil && i < len(list); i++ {
		for _, simpler := range simplify(list[i]) {
			lists = append(lists, slices.Replace(slices.Clone(list), i, i+1, simpler))
		}
	}
	return lists
}

func (p plan) simpler() (plans []plan) {
	for _, apps := range fewer(p.apps, app.simpler) {
		plans = append(plans, plan{p.settings, apps, p.swaps, p.outages, p.stopAt})
	}
	for _, swaps := range fewer(p.swaps, nil) {
		plans = append(plans, plan{p.settings, p.apps, swaps, p.outages, p.stopAt})
	}
	for _, outages := range fewer(p.outages, nil) {
		plans = append(plans, plan{p.settings, p.apps, p.swaps, outages, p.stopAt})
	}
	return plans
}

func (a app) simpler() (apps []app) {
	for _, a.visits = range fewer(a.visits, visit.simpler) {
		apps = append(apps, a)
	}
	return apps
}

func (v visit) simpler() (visits []visit) {
	for _, v.writes = range fewer(v.writes, write.simpler) {
		visits = append(visits, v)
	}
	return visits
}

func (w write) simpler() (writes []write) {
	for _, w.items = range fewer(w.items, nil) {
		w := w
		w.cutAt = min(w.cutAt, len(w.text()))
		writes = append(writes, w)
	}
	return writes
}

// shrink takes parts out of the plan of a history for as long as it breaks a rule.
func shrink(t *testing.T, p plan, h *history, broken rule) *history {
	for _, simpler := range p.simpler() {
		shorter := play(t, simpler)
		if judge(shorter).breaks(broken) {
			return shrink(t, simpler, shorter, broken)
		}
	}
	return h
}
