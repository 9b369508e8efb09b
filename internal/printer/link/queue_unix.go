//go:build unix

package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"time"
)

// CUPS' own commands know where its server is, and how to log in to it.

// Queues returns the names of the system's print queues.
func Queues(ctx context.Context) ([]string, error) {
	names, err := runCUPS(ctx, nil, "lpstat", "-e")
	return strings.Fields(names), err
}

func checkQueue(ctx context.Context, name string) error {
	options, err := runCUPS(ctx, nil, "lpoptions", "-p", name)
	if err != nil {
		return err
	}
	switch {
	case strings.Contains(options, "printer-is-accepting-jobs=false"):
		return errRejects
	case !strings.Contains(options, "printer-is-accepting-jobs=true"):
		return errNoQueue
	}
	return nil
}

func submit(ctx context.Context, name string, parts net.Buffers) error {
	_, err := runCUPS(ctx, &parts, "lp", "-d", name, "-o", "raw", "-t", jobTitle)
	return err
}

func runCUPS(ctx context.Context, input io.Reader, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = input
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.WaitDelay = time.Second
	output, err := cmd.Output()
	exit, hasRun := errors.AsType[*exec.ExitError](err)
	switch {
	case err == nil:
		return string(output), nil
	case errors.Is(err, exec.ErrNotFound):
		return "", fmt.Errorf("CUPS' commands are not installed: %w", err)
	case ctx.Err() != nil:
		return "", fmt.Errorf("CUPS does not answer: %w", ctx.Err())
	case hasRun && len(exit.Stderr) > 0:
		return "", errors.New(strings.Join(strings.Fields(string(exit.Stderr)), " "))
	}
	return "", fmt.Errorf("%s: %w", program, err)
}
