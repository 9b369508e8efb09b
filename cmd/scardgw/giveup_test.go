package main

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
	"scardgw/scard"
)

func TestAClientThatGivesUpLeavesNoVerifiedPIN(t *testing.T) {
	ctx, giveUp := context.WithCancel(t.Context())
	released := make(chan struct{})
	r := newClientRig(t, card.Config{Mishap: func(apdu []byte) card.Mishap {
		if apdu[1] == 0x30 { // the card is still at work when the client releases it
			giveUp()
			<-released
		}
		return card.NoMishap
	}})
	client, err := scard.Dial(ctx, r.addr, nil)
	require.NoError(t, err)
	defer client.Close()
	_, err = client.Transmit(ctx, hextest.Bytes("00 20 00 00 04 31 32 33 34"))
	require.NoError(t, err)
	_, err = client.Transmit(ctx, hextest.Bytes("80 30 00 00 04"))
	assert.ErrorIs(t, err, context.Canceled)
	assert.NoError(t, client.Release(ctx))
	close(released)

	r.requireReleased()
	assert.EqualValues(t, 2, r.ran.Load())
}
