package socket

import (
	"context"
	"encoding/binary"
	"errors"
	"io"

	"scardgw/internal/iso7816"
	"scardgw/internal/reader/pcsc/service"
)

func (c *conn) Connect(ctx context.Context, reader string, share service.Share, accepted service.Protocols) error {
	m := connectMessage{Context: c.context, Share: share, Accepted: accepted}
	copy(m.Reader[:], reader)
	if err := c.callThroughPolkit(ctx, service.CardWait, cmdConnect, &m); err != nil {
		return err
	}
	if m.Card == 0 {
		return c.hangUp(errors.New("pcscd gave no handle for the card"))
	}
	c.card, c.reader = m.Card, reader
	return nil
}

func (c *conn) Reconnect(ctx context.Context, share service.Share, accepted service.Protocols, action service.Action) (service.Protocols, error) {
	m := reconnectMessage{Card: c.card, Share: share, Accepted: accepted, Action: action}
	err := c.call(ctx, service.PowerWait, cmdReconnect, &m)
	return m.Active, err
}

func (c *conn) Begin(ctx context.Context) error {
	return c.call(ctx, service.QueryWait, cmdBegin, &handleMessage{Card: c.card})
}

func (c *conn) End(ctx context.Context) error {
	return c.call(ctx, service.PowerWait, cmdEnd, &actionMessage{Card: c.card, Action: service.UnpowerCard})
}

func (c *conn) ATR(ctx context.Context) ([]byte, error) {
	state, err := c.State(ctx, c.reader)
	return state.ATR, err
}

func (c *conn) Check(ctx context.Context) error {
	return c.call(ctx, service.QueryWait, cmdStatus, &handleMessage{Card: c.card})
}

func (c *conn) Transmit(ctx context.Context, active service.Protocols, command []byte) ([]byte, error) {
	info := protocolInfo{Protocol: active, Size: 8}
	m := transmitMessage{Card: c.card, Send: info, CommandLength: uint32(len(command)), Receive: info, ResponseLength: iso7816.MaxResponse}
	var response []byte
	err := c.exchange(ctx, service.CardWait, append(request(cmdTransmit, &m), command...), func() error {
		err := binary.Read(c.replies, binary.NativeEndian, &m)
		if err != nil || m.Code != service.Success {
			return err
		}
		if m.ResponseLength > iso7816.MaxResponse {
			return errors.New("it announces a response that is longer than any card's")
		}
		response = make([]byte, m.ResponseLength)
		_, err = io.ReadFull(c.replies, response)
		return err
	})
	if err != nil {
		return nil, err
	}
	return response, m.err()
}

func (c *conn) Disconnect(ctx context.Context, action service.Action) error {
	if err := c.call(ctx, service.PowerWait, cmdDisconnect, &actionMessage{Card: c.card, Action: action}); err != nil {
		return c.hangUp(err) // the card may still know a PIN
	}
	c.card = 0
	return nil
}
