package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"unsafe"

	"golang.org/x/sys/windows"
)

var (
	winspool         = windows.NewLazySystemDLL("winspool.drv")
	enumPrinters     = winspool.NewProc("EnumPrintersW")
	openPrinter      = winspool.NewProc("OpenPrinterW")
	getPrinter       = winspool.NewProc("GetPrinterW")
	startDocPrinter  = winspool.NewProc("StartDocPrinterW")
	startPagePrinter = winspool.NewProc("StartPagePrinter")
	writePrinter     = winspool.NewProc("WritePrinter")
	endPagePrinter   = winspool.NewProc("EndPagePrinter")
	endDocPrinter    = winspool.NewProc("EndDocPrinter")
	abortPrinter     = winspool.NewProc("AbortPrinter")
	closePrinter     = winspool.NewProc("ClosePrinter")
)

// spoolerCalls bounds the threads that a hanging spooler can tie up.
var spoolerCalls = make(chan struct{}, 32)

// Queues returns the names of the system's print queues.
func Queues(ctx context.Context) ([]string, error) {
	var names []string
	if err := askSpooler(ctx, func() (err error) { names, err = listQueues(); return err }); err != nil {
		return nil, err
	}
	return names, nil
}

func listQueues() ([]string, error) {
	const localAndConnected, level = 2 | 4, 4
	type printerInfo4 struct {
		name, server *uint16
		attributes   uint32
	}
	// The names follow the records, in the same buffer.
	buffer := make([]uint64, 1<<17)
	var needed, count uint32
	err := call(enumPrinters, localAndConnected, 0, level, uintptr(unsafe.Pointer(&buffer[0])), uintptr(8*len(buffer)),
		uintptr(unsafe.Pointer(&needed)), uintptr(unsafe.Pointer(&count)))
	if err != nil {
		return nil, err
	}
	var names []string
	for _, info := range unsafe.Slice((*printerInfo4)(unsafe.Pointer(&buffer[0])), count) {
		names = append(names, windows.UTF16PtrToString(info.name))
	}
	return names, nil
}

func checkQueue(ctx context.Context, name string) error {
	const statusLevel, pendingDeletion = 6, 4
	return withPrinter(ctx, name, func(printer uintptr) error {
		var status, needed uint32
		err := call(getPrinter, printer, statusLevel, uintptr(unsafe.Pointer(&status)), unsafe.Sizeof(status), uintptr(unsafe.Pointer(&needed)))
		if err == nil && status&pendingDeletion != 0 {
			return errRejects
		}
		return nil // a queue need not give its status
	})
}

func submit(ctx context.Context, name string, parts [][]byte) error {
	return withPrinter(ctx, name, func(printer uintptr) error {
		document := struct{ title, outputFile, dataType *uint16 }{
			title: windows.StringToUTF16Ptr(jobTitle), dataType: windows.StringToUTF16Ptr("RAW"),
		}
		if err := call(startDocPrinter, printer, 1, uintptr(unsafe.Pointer(&document))); err != nil {
			return err
		}
		if err := writePage(ctx, printer, parts); err != nil {
			_ = call(abortPrinter, printer)
			return err
		}
		return call(endDocPrinter, printer)
	})
}

func writePage(ctx context.Context, printer uintptr, parts [][]byte) error {
	if err := call(startPagePrinter, printer); err != nil {
		return err
	}
	for _, part := range parts {
		for len(part) > 0 && ctx.Err() == nil {
			var n uint32
			if err := call(writePrinter, printer, uintptr(unsafe.Pointer(&part[0])), uintptr(len(part)), uintptr(unsafe.Pointer(&n))); err != nil {
				return err
			}
			if n == 0 {
				return io.ErrShortWrite
			}
			part = part[n:]
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return call(endPagePrinter, printer)
}

func withPrinter(ctx context.Context, name string, use func(printer uintptr) error) error {
	wideName, err := windows.UTF16PtrFromString(name)
	if err != nil || name == "" {
		return errNoQueue
	}
	return askSpooler(ctx, func() error {
		var printer uintptr
		err := call(openPrinter, uintptr(unsafe.Pointer(wideName)), uintptr(unsafe.Pointer(&printer)), 0)
		if errors.Is(err, windows.ERROR_INVALID_PRINTER_NAME) {
			return errNoQueue
		}
		if err != nil {
			return err
		}
		defer call(closePrinter, printer) //nolint:errcheck // the job has been handed over, or not, by then
		return use(printer)
	})
}

// askSpooler stops waiting when ctx ends, since the spooler's calls have no time-out.
func askSpooler(ctx context.Context, ask func() error) error {
	if err := winspool.Load(); err != nil {
		return err
	}
	result := make(chan error, 1)
	for slot := spoolerCalls; ; slot = nil {
		select {
		case slot <- struct{}{}:
			go func() {
				result <- ask()
				<-spoolerCalls
			}()
		case err := <-result:
			return err
		case <-ctx.Done():
			return fmt.Errorf("the spooler does not answer: %w", ctx.Err())
		}
	}
}

// call runs a function that returns zero if it fails.
//
//go:uintptrescapes
func call(function *windows.LazyProc, args ...uintptr) error {
	result, _, err := function.Call(args...)
	if uint32(result) == 0 {
		return os.NewSyscallError(function.Name, err)
	}
	return nil
}
