package server

import (
	"net"
	"testing"

	"github.com/stretchr/testify/assert"

	"scardgw/engine"
)

func TestAWaitingClientThatHasGoneDoesNotGetTheCard(t *testing.T) {
	r := start(t, setup{engine: engine.Config{BusyTimeout: generous}})
	holder := r.dial().send(atrLine).expect(atrReply)
	gone := r.dial().send(verifyLine + verifyLine)
	r.eventually(func() bool { return r.engine.State().Waiting == 1 })
	halfClosed := r.dial().send(serialLine).closeWrite()
	r.eventually(func() bool { return r.engine.State().Waiting == 2 })

	reset(gone.talker.(net.Conn))
	holder.send(closeLine)
	halfClosed.expectEnd(serialReply)
	assert.Equal(t, []string{"8010000008"}, r.apdus.all())
}
