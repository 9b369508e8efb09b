package main

import (
	"fmt"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"

	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/parport"
)

func TestMemoryCardAdvice(t *testing.T) {
	for cause, want := range map[error]string{
		fs.ErrNotExist: "modprobe -a parport_pc ppdev", parport.ErrNotParport: "/dev/parport*", fs.ErrPermission: "-aG lp",
		parport.ErrClaimed: "modprobe -r lp", engine.ErrNoATR: "only memory cards",
		&memcard.HeaderError{}: "name that with --card-type", &memcard.TypeError{}: "correct --card-type",
	} {
		assert.Contains(t, readerAdvice("parport", fmt.Errorf("wrapped: %w", cause)), want)
	}
	assert.Contains(t, readerAdvice("towitoko", fmt.Errorf("%w: %w", engine.ErrNoATR, &memcard.HeaderError{})), "--card-type")
	assert.Empty(t, memoryCardAdvice("towitoko", fs.ErrPermission))
}
