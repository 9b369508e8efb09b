package pcsc

import (
	"errors"
	"fmt"
	"slices"
	"sync"
)

// ErrSameReader means that two entries of the settings match one reader.
var ErrSameReader = errors.New("each needs a reader of its own")

// Desk is the choices of one process, so that no two of them get the same reader.
// The zero value is ready for use.
type Desk struct {
	mu      sync.Mutex
	choices []*Choice
}

// Choice is one entry's reader. It keeps the one that it finds first, so that no
// PIN goes to another device while that one is unplugged.
type Choice struct {
	desk  *Desk
	entry string
	part  string

	// Guarded by desk.mu.
	kept  string   // the reader's last name; empty until it is found
	twins []string // the most readers seen beside it whose names differed only in their numbers

	advised map[Topic]Advice // the last on each topic; only the open reader uses it
}

// Add returns the choice of the entry with this name. Part is part of a reader's
// name, in any letter case. Empty matches every reader.
func (d *Desk) Add(entry, part string) *Choice {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := &Choice{desk: d, entry: entry, part: part, advised: map[Topic]Advice{}}
	d.choices = append(d.choices, c)
	return c
}

// find returns the reader's present name. Of two entries that find one reader
// together neither gets it, as nothing says whose it is.
func (c *Choice) find(names []string) (string, error) {
	c.desk.mu.Lock()
	defer c.desk.mu.Unlock()
	name, err := c.pick(names)
	if err != nil {
		return "", err
	}
	for _, other := range c.desk.choices {
		if other == c || (c.kept != "" && other.kept == "") {
			continue
		}
		if theirs, _ := other.pick(names); theirs == name {
			return "", fmt.Errorf("%s and %s both match %q, and %w", c, other, name, ErrSameReader)
		}
	}
	c.kept = name
	c.twins = c.twinsIn(names)
	return name, nil
}

func (c *Choice) String() string { return fmt.Sprintf("%q (pcsc:%s)", c.entry, c.part) }

func (c *Choice) pick(names []string) (string, error) {
	if c.kept != "" {
		return c.findAgain(names)
	}
	found := matches(names, c.part)
	switch {
	case len(names) == 0:
		return "", errors.New("the PC/SC service has no readers")
	case len(found) == 0:
		return "", fmt.Errorf("no reader's name contains %q; the PC/SC service has %q", c.part, names)
	}
	return found[0], nil
}

// findAgain waits for the reader's twins too, as one of them may have taken its number.
func (c *Choice) findAgain(names []string) (string, error) {
	like := c.twinsIn(names)
	newcomers := slices.DeleteFunc(slices.Clone(like), func(name string) bool { return slices.Contains(c.twins, name) })
	switch {
	case slices.Contains(names, c.kept) && len(like) >= len(c.twins):
		return c.kept, nil
	case len(like) > len(c.twins) && len(newcomers) == 1:
		return newcomers[0], nil
	case len(like) > 0, slices.Contains(names, c.kept):
		return "", fmt.Errorf("%q cannot be told from a like reader; plug them all in, or restart the gateway", c.kept)
	}
	return "", fmt.Errorf("%q is unplugged; plug it in, or restart the gateway to choose another reader", c.kept)
}

func (c *Choice) twinsIn(names []string) []string {
	var twins []string
	for _, name := range names {
		if name != c.kept && lastingName(name) == lastingName(c.kept) {
			twins = append(twins, name)
		}
	}
	return twins
}

// noteTwins is given the service's readers while the chosen one is among them. A
// twin that has left still counts, as it may come back under the chosen one's number.
func (c *Choice) noteTwins(names []string) {
	c.desk.mu.Lock()
	defer c.desk.mu.Unlock()
	if twins := c.twinsIn(names); len(twins) >= len(c.twins) {
		c.twins = twins
	}
}
