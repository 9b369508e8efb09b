package config

import (
	"fmt"
	"iter"
	"slices"
	"strings"
)

// suggest returns "; did you mean ...?" if one of the names is near the typo.
func suggest(typo string, names iter.Seq[string]) string {
	if len(typo) > maxNameLen {
		return ""
	}
	best, least := "", 2+len(strings.TrimPrefix(typo, envPrefix))/4
	sorted := slices.Sorted(names)
	for _, name := range sorted {
		if d := distance(typo, name); d < least {
			best, least = name, d
		}
	}
	if best == "" {
		// The start of a name, such as "metrics", is far from it in edits.
		i := slices.IndexFunc(sorted, func(name string) bool { return strings.HasPrefix(name, typo) })
		if i < 0 || typo == "" {
			return ""
		}
		best = sorted[i]
	}
	return fmt.Sprintf("; did you mean %s?", best)
}

// distance counts the insertions, deletions and changes that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
