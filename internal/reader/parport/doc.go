// Package parport drives the home-made memory-card reader of the article "German
// Chip-cards" (circuit 1.1) on a PC's parallel port. The reader is only buffers
// and a switch, so this package makes every waveform itself. The article's
// program is lost, and nothing here has run on the hardware: the waveforms follow
// the article's reset diagram and the chips' data sheets.
//
// # Timing
//
// Each phase of the clock lasts at least 25 µs, and any two edges are at least
// half of that apart, which suits every chip. No timer is that fine, so the driver
// spins between edges. It cannot bound a phase from above, because the system may
// stop it at any edge. The chips are static, though the SLE4442's data sheet is
// recalled to ask for 7 kHz or more; every write is read back.
//
// # Phone cards
//
// On a phone card, an RST pulse with no CLK pulse inside it arms a write, and a
// long CLK pulse, such as any pause makes, then burns credit for good. The same
// RST pulse is the 2-wire bus's way to abort a read. The driver never sends it to
// any card: it ends a 2-wire read with a whole reset, which costs 33 pulses and
// leaves a verified code verified.
//
// # Swaps
//
// The switch does not latch. The driver looks at it with every clock pulse but the
// first under RST, and every 50 ms while a powered card is idle. A powered card
// that has gone unwatched for a second, as in a suspend, counts as swapped.
//
// The switch's pin also raises the port's interrupt, which shows a swap within a
// shorter gap. But Linux counts the interrupts of every device on a shared line, as
// PCI cards have. So once an interrupt has come unexplained, the later ones count
// only in a gap that was long enough for a hand.
package parport
