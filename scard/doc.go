// Package scard implements the S-CARD language of Zebra's mobile printers:
// command lines, ACK and NAK reply frames, and error codes.
//
// Programs that talk to a gateway or a printer need only [Dial] and [Client].
// [Parse] and [AppendReply] are the serving side.
package scard
