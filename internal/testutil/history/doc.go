// Package history tests the whole gateway with random clients, changes of card and
// a printer that fails. Clients come over loopback, over links with delay and Nagle's
// algorithm, over TLS and over a serial line. One or two readers share a printer, on
// TCP or on a wire.
//
// A seed gives a plan. Playing the plan on a fake clock gives a history: what the
// clients, the cards, the printer and the log saw, and when. The checker holds that
// history to the README's promises and to the rules in docs/protocol.md and
// docs/printer.md. It sees nothing of the gateway's state and shares no code with it.
//
// A second test holds one random conversation with a healthy printer twice, directly
// and through the gateway, and compares what each end got.
//
//	go test ./internal/testutil/history -run Histories -histories 100000 -v
//	go test ./internal/testutil/history -run Histories -histories 1 -seed 1234 -only 'wrong card'
//	go test ./internal/testutil/history -run Conversation -conversations 10000
//
// A seed fixes the plan, but not the order of goroutines that wake at the same
// instant, so a rare failure may need -count to show again.
package history
