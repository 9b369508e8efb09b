package remote

// This file completes a response that the card gives in parts, as ISO/IEC 7816-3
// (12.2) and ETSI TS 102 221 (7.3.1.1) describe.

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"scardgw/internal/carddata/explain"
	"scardgw/internal/iso7816"
	"scardgw/scard"
)

// The values of SW1 that ask for another command.
const (
	moreData         = 0x61 // GET RESPONSE has SW2 bytes
	gsmData          = 0x9F // the same, from a SIM
	gsmDownloadError = 0x9E // the same, after a download that failed
	wrongLe          = 0x6C // ask again for SW2 bytes
)

const (
	success explain.Status = 0x9000
	// maxFetches lets a card hand out the longest response 16 bytes at a time.
	maxFetches = iso7816.MaxResponse / 16
)

// reply is a response APDU.
type reply []byte

func (r reply) data() []byte           { return r[:len(r)-2] }
func (r reply) sw1() byte              { return r[len(r)-2] }
func (r reply) sw2() byte              { return r[len(r)-1] }
func (r reply) status() explain.Status { return explain.StatusOf(r.sw1(), r.sw2()) }

// add appends the data of a reply, and takes over its status word.
func (r *Result) add(part reply) {
	r.Data, r.Status = append(r.Data, part.data()...), part.status()
}

func (s *Session) followUp(ctx context.Context, apdu []byte, r *Result) (reply, error) {
	r.FollowUps = append(r.FollowUps, apdu)
	return s.Transmit(ctx, apdu)
}

// isCut reports whether the gateway may have cut a reply to the size of a frame.
func (r reply) isCut() bool { return len(r.data()) == scard.MaxData && r.sw1() == moreData }

// offered is how many bytes a 61xx announces.
func (r reply) offered() int { return cmp.Or(int(r.sw2()), 256) }

// Join returns the response to apdu as the card gave it, with up to limit bytes of
// data. It fetches what the gateway has cut off, and leaves a card's own 61xx alone.
func (s *Session) Join(ctx context.Context, apdu, response []byte, limit int) ([]byte, error) {
	// A gateway keeps a GET RESPONSE without Le from the card after such a reply.
	getResponse := []byte{iso7816.TransportClass(apdu[0]), iso7816.InsGetResponse, 0, 0}
	whole := reply(response)
	for part := whole; part.isCut(); {
		if len(whole.data())+min(part.offered(), scard.MaxData) > limit {
			break
		}
		var err error
		part, err = s.Transmit(ctx, getResponse)
		if err != nil {
			return nil, err
		}
		if len(part.data()) == 0 { // the 61xx was the card's own
			break
		}
		whole = append(whole.data(), part...)
	}
	return whole, nil
}

// correctLe sends apdu once more if its reply, got, refuses its Le.
//
// A command with a data field is never sent again: on T=0 its 6Cxx may be the
// answer to a reader's own GET RESPONSE, after the command itself has run.
func (s *Session) correctLe(ctx context.Context, apdu []byte, got reply, r *Result) (reply, error) {
	if got.sw1() != wrongLe || len(got.data()) > 0 || len(apdu) > 5 {
		return got, nil
	}
	corrected := slices.Concat(apdu[:4], []byte{got.sw2()})
	if bytes.Equal(corrected, apdu) {
		return got, nil
	}
	return s.followUp(ctx, corrected, r)
}

// fetch collects the data that the card holds back after the command in r.
func (s *Session) fetch(ctx context.Context, r *Result) error {
	f := fetcher{session: s, classes: iso7816.ResponseClasses(r.Step.APDU[0]), result: r}
	switch sw1 := byte(r.Status >> 8); {
	case sw1 == moreData:
		return f.followToEnd(ctx)
	case len(r.Data) > 0:
		return nil
	case sw1 == gsmData, sw1 == gsmDownloadError && r.Step.APDU[0] == explain.ClassGSM:
		return f.askForData(ctx, byte(r.Status))
	case !s.usesT1 && mayHoldBackData(r.Step.APDU, r.Status):
		// Nothing says that data waits, and in another class C0 may be any command.
		f.classes = f.classes[:1]
		return f.askForData(ctx, 0)
	}
	return nil
}

// mayHoldBackData reports whether a T=0 card may have data for a command although
// its status word does not say so: the command both sends and wants data, and got
// a warning or an application's status.
func mayHoldBackData(apdu []byte, sw explain.Status) bool {
	cmd, err := iso7816.ParseAPDU(apdu)
	if err != nil || len(cmd.Data) == 0 || cmd.Ne == 0 {
		return false
	}
	switch cmd.CLA {
	case explain.ClassGSM, explain.ClassReader: // they have no such rule
		return false
	case explain.ClassDESFire: // another command would break off its chain of frames
		return false
	}
	isWarning := sw>>8 == 0x62 || sw>>8 == 0x63
	isWrongPIN := sw&0xFFF0 == 0x63C0
	if isWarning {
		return !isWrongPIN
	}
	return sw>>12 == 0x9 && sw != success
}

// fetcher sends the GET RESPONSE commands for one command.
type fetcher struct {
	session *Session
	classes []byte // that the card has not refused yet, the likeliest first
	result  *Result
}

// isRejection reports a checking error, with which a card may turn down a class.
func (r reply) isRejection() bool {
	return len(r.data()) == 0 && r.sw1() >= 0x67 && r.sw1() <= 0x6F && r.sw1() != wrongLe
}

// get sends GET RESPONSE until the card accepts its class. wasRefused reports
// that it did not accept the first. If it accepts none, a first error that does
// not blame the class stands, since it may be the command's own.
func (f *fetcher) get(ctx context.Context, le byte) (part reply, wasRefused bool, err error) {
	var ownError reply
	for {
		apdu := []byte{f.classes[0], iso7816.InsGetResponse, 0, 0, le}
		part, err = f.session.followUp(ctx, apdu, f.result)
		if err != nil {
			return nil, wasRefused, err
		}
		if !part.isRejection() {
			f.classes = f.classes[:1]
			part, err = f.session.correctLe(ctx, apdu, part, f.result)
			return part, wasRefused, err
		}
		if !wasRefused && !iso7816.RefusesClass(part) {
			ownError = part
		}
		if len(f.classes) == 1 && ownError != nil {
			return ownError, false, nil
		}
		if len(f.classes) == 1 {
			return part, true, nil
		}
		f.classes = f.classes[1:]
		wasRefused = true
	}
}

// followToEnd follows 61xx to the end of the response.
func (f *fetcher) followToEnd(ctx context.Context) error {
	r := f.result
	for n := 0; r.Status>>8 == moreData; n++ {
		if n == maxFetches || len(r.Data) >= iso7816.MaxResponse {
			return fmt.Errorf("the card still offers more after %d GET RESPONSE commands and %d bytes", n, len(r.Data))
		}
		part, wasRefused, err := f.get(ctx, byte(r.Status))
		if err != nil {
			return err
		}
		// After a refusal the card may have dropped the response, so an error is
		// not the command's own.
		if len(part.data()) == 0 && (part.sw1() == moreData || wasRefused) {
			return fmt.Errorf("the card answers GET RESPONSE with %s and no data", part.status())
		}
		r.add(part)
	}
	return nil
}

// askForData fetches data that is no part of a 61xx. The command's status word
// stands, unless it did no more than announce the data.
func (f *fetcher) askForData(ctx context.Context, le byte) error {
	r := f.result
	own := f.result.Status
	part, _, err := f.get(ctx, le)
	if err != nil {
		return err
	}
	if len(part.data()) == 0 && part.sw1() != moreData {
		return nil
	}
	r.add(part)
	if err := f.followToEnd(ctx); err != nil {
		return err
	}
	if ok, _ := r.Status.After(r.Step.APDU); ok && own>>8 != gsmData {
		r.Status = own
	}
	return nil
}
