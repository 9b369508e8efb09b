package tda8006

// readATR returns an ATR without spare bytes, or the letter of what is wrong
// with it (IV.3.1). Silence may end it in the historical bytes or before TCK.
func readATR(atr []byte, no5VVpp bool) ([]byte, byte) {
	if atr[0] != 0x3B && atr[0] != 0x3F {
		return nil, 'Z'
	}
	tb, end, hasTCK := walk(atr)
	if end > len(atr) {
		return nil, 'A'
	}
	// TB1 gives VPP in volts, and TB2, which overrides it, in tenths.
	vpp := int(tb[0]&0x1F) * 10
	if tb[1] != 0 {
		vpp = int(tb[1])
	}
	switch {
	case vpp > 50:
		return nil, 'U'
	case vpp > 0 && no5VVpp:
		return nil, 'V'
	}
	end += int(atr[1] & 0x0F)
	if hasTCK && end < len(atr) {
		check := atr[end]
		for _, b := range atr[1:end] {
			check ^= b
		}
		end++
		if check != 0 {
			return nil, 'R'
		}
	}
	end = min(end, len(atr))
	if end > 33 {
		return nil, 'A'
	}
	return atr[:end], 0
}

// walk returns TB1 and TB2, and where the interface bytes end. That is beyond
// the ATR if they are cut.
func walk(atr []byte) (tb [2]byte, end int, hasTCK bool) {
	end = 1
	for level, more := 0, true; more; level++ {
		if end >= len(atr) {
			return tb, end + 1, hasTCK
		}
		y := atr[end]
		hasTCK = hasTCK || level > 0 && y&0x0F != 0
		more = y&0x80 != 0
		end += 1 + int(y>>4&1)
		if y&0x20 != 0 && level < len(tb) && end < len(atr) {
			tb[level] = atr[end]
		}
		end += int(y>>5&1 + y>>6&1)
	}
	return tb, end, hasTCK
}
