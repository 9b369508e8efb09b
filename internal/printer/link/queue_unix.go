//go:build unix

package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"
)

// CUPS' own commands know where its server is, and how to log in to it.

// Queues returns the names of the system's print queues.
func Queues(ctx context.Context) ([]string, error) {
	accepts, err := askCUPS(ctx, "")
	return slices.Sorted(maps.Keys(accepts)), err
}

func checkQueue(ctx context.Context, name string) error {
	only := name
	if strings.ContainsAny(name, ", ") {
		only = "" // lpstat would take it for a list
	}
	accepts, err := askCUPS(ctx, only)
	if err != nil {
		return err
	}
	for listed, isAccepting := range accepts {
		switch {
		case !strings.EqualFold(listed, name):
		case isAccepting:
			return nil
		default:
			return errRejects
		}
	}
	return errNoQueue
}

var queueLine = regexp.MustCompile(`(?m)^(\S+) (not )?accepting requests`)

// askCUPS tells which queues accept jobs. To ask for only one is quicker, as CUPS
// then does not search the network.
func askCUPS(ctx context.Context, only string) (accepts map[string]bool, err error) {
	output, err := runCUPS(ctx, nil, "lpstat", "-a"+only)
	if err != nil {
		return nil, explainLpstat(ctx, err)
	}
	accepts = map[string]bool{}
	for _, line := range queueLine.FindAllStringSubmatch(output, -1) {
		accepts[line[1]] = line[2] == ""
	}
	return accepts, nil
}

// explainLpstat returns nil if there just is no such queue. lpstat has the same
// words for that as for a server that is down.
func explainLpstat(ctx context.Context, err error) error {
	state, stateErr := runCUPS(ctx, nil, "lpstat", "-r")
	switch {
	case stateErr != nil:
		return stateErr
	case strings.Contains(state, "not running"):
		return ErrNoQueues
	case strings.Contains(err.Error(), "destination"):
		return nil
	}
	return err
}

func submit(ctx context.Context, name string, parts net.Buffers) error {
	_, err := runCUPS(ctx, &parts, "lp", "-d", name, "-o", "raw", "-t", jobTitle)
	return err
}

func runCUPS(ctx context.Context, input io.Reader, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = input
	cmd.Env = append(os.Environ(), "LC_ALL=C", "LANG=C", "SOFTWARE=") // macOS heeds LANG only beside SOFTWARE
	cmd.WaitDelay = time.Second
	output, err := cmd.Output()
	exit, hasRun := errors.AsType[*exec.ExitError](err)
	switch {
	case err == nil:
		return string(output), nil
	case errors.Is(err, exec.ErrNotFound):
		return "", ErrNoQueues
	case ctx.Err() != nil:
		return "", fmt.Errorf("CUPS does not answer: %w", ctx.Err())
	case hasRun && len(exit.Stderr) > 0:
		return "", errors.New(strings.Join(strings.Fields(string(exit.Stderr)), " "))
	}
	return "", fmt.Errorf("%s: %w", program, err)
}
