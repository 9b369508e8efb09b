package reader_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"scardgw/config"
	"scardgw/engine"
	"scardgw/internal/reader"
	"scardgw/internal/sim/card"
	"scardgw/internal/testutil/hextest"
)

func TestSlotsSideBySide(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		r.Insert(0, processor(atrs[2]))
		r.Insert(1, processor(t0ATR))
		clients := []client{r.serve(1), r.serve(2)}
		require.Equal(t, "0604"+t0ATR, clients[1].line("CT_ATR"))
		require.Equal(t, ok, clients[0].data(verifyPIN))

		var both sync.WaitGroup
		for _, c := range clients {
			both.Go(func() {
				for n := 1; n <= 50; n++ {
					assert.Equal(t, fmt.Sprintf("0604%08X9000", n), c.data("8030000004"))
				}
			})
		}
		both.Wait()
		require.Equal(t, notVerified, clients[1].data(isVerified))
		r.swap(1, processor(zebraATR))
		require.Equal(t, "1521", clients[1].data(isVerified))
		require.NoError(t, clients[1].engine.Close())
		require.Equal(t, ok, clients[0].data(isVerified), "the neighbour's session is untouched")
	})
}

func TestBothSlotsComeBack(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		clients := []client{r.serve(1), r.serve(2)}
		time.Sleep(2 * time.Second)
		r.Unplug()
		time.Sleep(time.Second)
		r.Plug()
		time.Sleep(2 * time.Second)
		for slot, c := range clients {
			r.Insert(slot, processor(t0ATR))
			require.Equal(t, serialReply, c.data(getSerial))
		}
	})
}

// behindSlowNeighbour returns the second slot's client, in a session, while the
// first slot's card thinks.
func behindSlowNeighbour(t *testing.T, r *rig, think time.Duration) client {
	r.Insert(0, card.New(card.Config{ATR: hextest.Bytes(t0ATR), Think: think}))
	r.Insert(1, processor(t0ATR))
	slow, c := r.serve(1), r.serve(2)
	slow.line("CT_ATR")
	require.Equal(t, ok, c.data(verifyPIN))
	var thinking sync.WaitGroup
	t.Cleanup(thinking.Wait)
	thinking.Go(func() { assert.Equal(t, serialReply, slow.data(getSerial)) })
	time.Sleep(300 * time.Millisecond)
	return c
}

func TestSlowNeighbourMeansBusy(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		c := behindSlowNeighbour(t, r, 20*time.Second)
		require.Equal(t, "1520", c.inTime(t, "CT_DATA 8 "+isVerified))
		time.Sleep(20 * time.Second)
		require.Equal(t, ok, c.data(isVerified), "the session goes on")
	})
}

// The engine finds the card in place. The neighbour's slow command then takes the
// turn, and the card is swapped while the command waits behind it.
func TestCardSwappedDuringTheWaitNeverSeesTheCommand(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		r.Insert(0, card.New(card.Config{ATR: hextest.Bytes(t0ATR), Think: time.Second}))
		r.Insert(1, processor(t0ATR))
		slow, waiting := r.openSlot(1), r.openSlot(2)
		var thinking sync.WaitGroup
		defer thinking.Wait()
		thinking.Go(func() {
			_, err := slow.Transmit(t.Context(), hextest.Bytes(getSerial))
			assert.NoError(t, err)
		})
		time.Sleep(300 * time.Millisecond)

		time.AfterFunc(100*time.Millisecond, func() { r.Insert(1, processor(t0ATR)) })
		_, err := waiting.Transmit(t.Context(), hextest.Bytes(verifyPIN))
		require.ErrorIs(t, err, engine.ErrNotSent)
		presence, err := waiting.Status(t.Context())
		require.NoError(t, err)
		require.Equal(t, engine.NewCard, presence)
	})
}

// openSlot returns a slot, counted from 1, whose card is reset and known to be in.
func (r *rig) openSlot(slot int) engine.Reader {
	cfg := r.cfg
	cfg.Slot = slot
	open, err := r.prepare(cfg)
	require.NoError(r.t, err)
	opened, err := open(r.t.Context())
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = opened.Close() })
	_, err = opened.Status(r.t.Context())
	require.NoError(r.t, err)
	_, err = opened.Reset(r.t.Context(), time.Now().Add(3*time.Second))
	require.NoError(r.t, err)
	return opened
}

func TestCardIsSwitchedOffOnceTheNeighbourIsDone(t *testing.T) {
	forEach(t, twoSlots, func(t *testing.T, r *rig) {
		c := behindSlowNeighbour(t, r, 20*time.Second)
		c.inTime(t, "CT_CLOSE")
		time.Sleep(21 * time.Second)
		require.False(t, c.engine.State().CardPowered)
	})
}

func TestPrepareNamesTheMistake(t *testing.T) {
	for want, cfg := range map[string]config.Reader{
		`unknown driver "omnikey"`:           {Driver: "omnikey"},
		"gemcore needs a serial device":      {Driver: "gemcore"},
		`unknown simulated card "visa"`:      {Driver: "sim", Argument: "visa"},
		`unknown Towitoko model "mini"`:      {Driver: "towitoko", Argument: "x", AllowModels: []string{"mini"}},
		"cannot drive a gpm103":              {Driver: "sim", CardType: "gpm103"},
		"add --allow-model twin":             {Driver: "towitoko", Argument: "x", Slot: 2},
		"clock: the gemcore driver has no":   {Driver: "gemcore", Argument: "x", Clock: config.Clock184},
		"slot: the pcsc driver has no":       {Driver: "pcsc", Slot: 2},
		"voltage: the towitoko driver has n": {Driver: "towitoko", Argument: "x", Voltage: config.Voltage3},
	} {
		_, err := new(reader.Pool).Prepare(cfg)
		require.ErrorContains(t, err, want)
	}
}
