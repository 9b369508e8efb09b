// Package history tests the whole gateway, through its listener, with random
// clients, changes of card and a printer that fails.
//
// A seed gives a plan. Playing the plan on a fake clock gives a history: what the
// clients, the cards, the printer and the log saw, and when. The checker holds that
// history to the README's promises and to the rules in docs/protocol.md and
// docs/printer.md. It sees nothing of the gateway's state and shares no code with it.
//
//	go test ./internal/testutil/history -run Histories -histories 100000 -v
//	go test ./internal/testutil/history -run Histories -histories 1 -seed 1234
//
// A seed fixes the plan, but not the order of goroutines that wake at the same
// instant, so a rare failure may need -count to show again.
package history
