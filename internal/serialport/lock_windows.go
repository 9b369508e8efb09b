package serialport

import "os"

// openLocked has nothing to do: Windows opens a port for one program only.
func openLocked(string) (*os.File, error) { return nil, nil }
