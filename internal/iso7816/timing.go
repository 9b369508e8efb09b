package iso7816

import "time"

// BaseRate is the rate of every ATR, in bits per second, at a card clock of
// 372 × 9600 Hz. All rates and times in this package assume that clock.
const BaseRate = 9600

// OffTime is the least time without power before a cold reset (7816-3, 6.2.4).
const OffTime = 10 * time.Millisecond

const clock = 372 * BaseRate

// Speed is a pair of F and D, coded as in TA1 and PPS1.
type Speed byte

// DefaultSpeed is F=372, D=1.
const DefaultSpeed Speed = 0x11

// F returns the clock rate conversion factor, or 0 if its code is reserved.
func (s Speed) F() int {
	return [16]int{372, 372, 558, 744, 1116, 1488, 1860, 0, 0, 512, 768, 1024, 1536, 2048}[s>>4]
}

// D returns the baud rate adjustment factor, or 0 if its code is reserved.
func (s Speed) D() int {
	return [16]int{0, 1, 2, 4, 8, 16, 32, 64, 12, 20}[s&0x0F]
}

// Rate returns the speed in bits per second, or 0 if a code is reserved.
func (s Speed) Rate() int {
	if s.F() == 0 {
		return 0
	}
	return clock * s.D() / s.F()
}

// Match returns the one of rates that a card at this speed can follow: a UART
// stays in step within 3.5%.
func (s Speed) Match(rates []int) (int, bool) {
	want := s.Rate()
	for _, rate := range rates {
		if max(rate-want, want-rate)*1000 <= want*35 {
			return rate, true
		}
	}
	return 0, false
}

// Fastest returns the speed to ask for by PPS, and its rate among rates, which
// is at most limit. It keeps the card's F and lowers D, as cards expect.
func (s Speed) Fastest(rates []int, limit int) (Speed, int) {
	best, bestRate := DefaultSpeed, BaseRate
	for code := range Speed(16) {
		try := s&0xF0 | code
		if rate, ok := try.Match(rates); ok && try.D() <= s.D() && rate <= limit && rate > bestRate {
			best, bestRate = try, rate
		}
	}
	return best, bestRate
}

func etus(n, rate int) time.Duration {
	return time.Duration(n) * time.Second / time.Duration(rate)
}

// WorkWait is the T=0 waiting time, WI × 960 × Fi / f.
func (a ATR) WorkWait() time.Duration {
	fi := a.Speed.F()
	if fi == 0 {
		fi = DefaultSpeed.F()
	}
	return time.Duration(a.WI) * 960 * time.Duration(fi) * time.Second / clock
}

// BlockWait is the T=1 block waiting time at the given rate.
func (a ATR) BlockWait(rate int) time.Duration {
	return etus(11, rate) + etus(960<<a.BWI, BaseRate)
}

// CharWait is the T=1 character waiting time at the given rate.
func (a ATR) CharWait(rate int) time.Duration { return etus(11+1<<a.CWI, rate) }

// Guard is the pause that the card wants between characters sent to it, on top
// of their 12 etu.
func (a ATR) Guard(rate int) time.Duration {
	if a.ExtraGuard == 255 {
		return 0
	}
	return etus(int(a.ExtraGuard), rate)
}
