package iso7816

// Class is a supply voltage, as its bit in [ATR.Classes].
type Class byte

// Classes A and B. No reader here supplies class C, which is 1.8 V.
const (
	Class5V Class = 1
	Class3V Class = 2
)

func (c Class) String() string {
	if c == Class3V {
		return "3 V"
	}
	return "5 V"
}

// Allows reports whether the ATR names the class, or names none.
func (a ATR) Allows(c Class) bool { return a.Classes == 0 || a.Classes&byte(c) != 0 }
