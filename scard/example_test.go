package scard_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"

	"scardgw/scard"
)

// startGateway stands in for "scardgw serve" with an empty reader or a card
// that knows one command. It serves one connection.
func startGateway(hasCard bool) (addr string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	go func() {
		defer listener.Close()
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			cmd, err := scard.Parse(lines.Bytes())
			if !hasCard {
				err = &scard.Error{Code: scard.CodeNoCard}
			}
			_, _ = conn.Write(scard.AppendReply(nil, cmd, []byte("\xC9\x1C\x92\xAA\x66\x19\xA0\x00\x90\x00"), err))
		}
	}()
	return listener.Addr().String()
}

func Example() {
	ctx := context.Background()
	client, err := scard.Dial(ctx, startGateway(true), nil)
	if err != nil {
		fmt.Println(err)
		return
	}
	defer client.Close()
	// Release powers the card off, so that it forgets a verified PIN.
	defer func() { _ = client.Release(ctx) }()

	response, err := client.Transmit(ctx, []byte{0x80, 0x10, 0x00, 0x00, 0x08})
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Printf("% X\n", response)
	// Output: C9 1C 92 AA 66 19 A0 00 90 00
}

func ExampleError() {
	ctx := context.Background()
	client, err := scard.Dial(ctx, startGateway(false), nil)
	if err != nil {
		fmt.Println(err)
		return
	}
	defer client.Close()

	_, err = client.ATR(ctx)
	if nak, ok := errors.AsType[*scard.Error](err); ok {
		fmt.Println(nak.Code, nak.Code.Meaning())
	}
	// Output: 0x10 no card is in the reader
}

func ExampleParse() {
	cmd, err := scard.Parse([]byte("! U1 S-CARD ASCII CT_DATA 10 8010000008\r\n"))
	fmt.Printf("%s % X, ASCII %t, error %v\n", cmd.Op, cmd.APDU, cmd.ASCII, err)

	_, err = scard.Parse([]byte("! U1 S-CARD CT_DATA 5 8010000008\r\n"))
	fmt.Println(err)
	// Output:
	// CT_DATA 80 10 00 00 08, ASCII true, error <nil>
	// NAK 0x16: the length does not match the data, which has 10 hex digits
}

func ExampleAppendReply() {
	cmd := scard.Command{Op: scard.OpData}
	fmt.Printf("% X\n", scard.AppendReply(nil, cmd, []byte{0x2A, 0x90, 0x00}, nil))
	fmt.Printf("% X\n", scard.AppendReply(nil, cmd, nil, &scard.Error{Code: scard.CodeNoCard}))
	// Output:
	// 06 01 2A 90 00
	// 15 10
}
