// Package sdk holds what Zebra's SDK expects of a printer, and so of the gateway.
package sdk

import "time"

// Patience is how long the SDK waits for the first byte of a reply. It takes a
// later reply for the answer to its next command.
const Patience = 5 * time.Second
