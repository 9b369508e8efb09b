package main

import (
	"errors"
	"io/fs"

	"scardgw/engine"
	"scardgw/internal/memcard"
	"scardgw/internal/reader/parport"
)

// memoryCardAdvice is for a failure of the parallel-port reader, or of a memory
// card in any reader. It is empty for other failures.
func memoryCardAdvice(driver string, err error) string {
	var header *memcard.HeaderError
	var named *memcard.TypeError
	switch {
	case errors.As(err, &header):
		return "the card's header has probably been overwritten; if you know its chip, name that with --card-type"
	case errors.As(err, &named):
		return "check that the card is the right way round, and correct --card-type or leave it out"
	case driver == "parport":
		return parportAdvice(err)
	}
	return ""
}

func parportAdvice(err error) string {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, parport.ErrNotParport):
		return "run 'sudo modprobe -a parport_pc ppdev', and choose one of /dev/parport*; a USB printer cable offers none"
	case errors.Is(err, fs.ErrPermission):
		return "give this user the port's group, usually with 'sudo usermod -aG lp $USER', and log in again"
	case errors.Is(err, parport.ErrClaimed):
		return "unload the printer driver with 'sudo modprobe -r lp', and stop any program that has the port, such as a running gateway"
	case errors.Is(err, engine.ErrNoATR):
		return "this reader takes only memory cards; check the card's way round, the reader's 5 V supply and its wiring, and whether its socket needs --card-switch closes"
	}
	return "check that the port is enabled, and read the kernel's log"
}
