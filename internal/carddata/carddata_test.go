package carddata

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/stretchr/testify/require"

	"scardgw/internal/sim/chip"
	"scardgw/internal/testutil/hextest"
)

// The first four dumps are from rummler.de. The last has the credit of the
// example in "German Chip-cards".
var phoneCards = map[string]PhoneCard{
	"2FF4FF512599942400C0C0FC00FFFFFF": {"Giesecke & Devrient", 9, 2, "24949", "DEM", 1200, 1200},
	"0FF4FF521688680002E0F8FC00FFFFFF": {"Oldenbourg Datensysteme", 8, 1, "00688", "DEM", 6000, 6000},
	"BBF4FF5515A32A0400000000007F0000": {"Orga (Uniqua)", 3, 1, "042AA", "DEM", 1200, 0},
	"25F4E8563CA8C9020080FEF8007FFFFF": {"Schlumberger", 8, 3, "02C9A", "EUR", 1000, 1000},
	"1BF43F5365133412000000C0F0FFFFFF": {"Gemplus", 3, 6, "12341", "DEM", 1200, 20},
	"2FF4FF572599942400C0C0FC00FFFFFF": {"Schlumberger", 9, 2, "24949", "DEM", 1200, 1200},
	"4FF4FF5F3F01000040000D3600FFFFFF": {"unknown (F)", 1, 3, "00000", "", 0, 4320},
}

func requireDamage(t *testing.T, err error, offset int, text string) {
	t.Helper()
	damage, ok := errors.AsType[*DamageError](err)
	require.True(t, ok, err)
	require.Equal(t, offset, damage.Offset, err)
	require.ErrorContains(t, err, text)
}

func TestPhoneCards(t *testing.T) {
	for dump, want := range phoneCards {
		require.True(t, IsPhoneCard(hextest.Bytes(dump)))
		got, err := DecodePhoneCard(hextest.Bytes(dump))
		require.NoError(t, err)
		require.Equal(t, want, *got)
	}
	require.False(t, IsPhoneCard(chip.Blank(16)))
	require.Equal(t, []Field{{"Face value", "unknown"}, {"Credit", "4320 units"}}, (&PhoneCard{Credit: 4320}).Fields()[3:])
	require.Equal(t, []Field{{"Face value", "10.00 EUR"}, {"Credit", "0.05 EUR"}}, (&PhoneCard{Currency: "EUR", FaceValue: 1000, Credit: 5}).Fields()[3:])

	_, err := DecodePhoneCard(hextest.Bytes("2FF4FF512599942400C0"))
	requireDamage(t, err, 10, "16 bytes")
	_, err = DecodePhoneCard(hextest.Bytes("2FF4FF51259D942400C0C0FC00FFFFFF"))
	requireDamage(t, err, 5, "month")
	_, err = DecodePhoneCard(hextest.Bytes("2FF4FF51A599942400C0C0FC00FFFFFF"))
	requireDamage(t, err, 4, "year")
}

func TestPhoneCardKinds(t *testing.T) {
	for head, size := range map[string]int{"2FF4FF51": 16, "25F4E856": 16, "1BF43F54": 64, "37E409EC": 0} {
		require.True(t, IsPhoneCard(hextest.Bytes(head)), head)
		require.Equal(t, size, PhoneCardBytes(hextest.Bytes(head)), head)
	}
	_, err := DecodePhoneCard(hextest.Bytes("37E409EC 00000000 00000000 00000000"))
	require.ErrorIs(t, err, ErrUnknownLayout)
}

func TestMirroredPhoneCard(t *testing.T) {
	plain := hextest.Bytes("1BF43F5365133412000000C0F0FFFFFF")
	got, ok := MirroredPhoneCard(hextest.Bytes("D82FFCCAA6C82C48000000030FFFFFFF"))
	require.True(t, ok)
	require.Equal(t, plain, got)
	for _, dump := range [][]byte{plain, chip.Blank(16), nil} {
		_, ok = MirroredPhoneCard(dump)
		require.False(t, ok)
	}
}

func TestMemorySize(t *testing.T) {
	require.Equal(t, []int{256, 1024, 0}, []int{MemorySize(0x13), MemorySize(0x23), MemorySize(0x03)})
	for size := 128; size <= 65536; size *= 2 {
		require.Equal(t, size, MemorySize(SizeByte(size)))
	}
}

func TestHealthCard(t *testing.T) {
	got, err := DecodeHealthCard(chip.HealthCard(0xA2))
	require.NoError(t, err)
	require.Equal(t, &HealthCard{
		Insurer: "Beispielkasse Süd", InsurerNumber: "9999999", VKNR: "99999", InsuredNumber: "123456789012",
		Status: "1000", StatusExtension: "1", Title: "Dr.", FirstName: "Jörg", NameAffix: "von", Surname: "Müßiggänger",
		BirthDate: "1964-02-29", Street: "Äußere Ölstraße 7", Country: "D", Postcode: "99999", Town: "Übungsstadt", ValidUntil: "12/09",
	}, got)
}

// The required fields, in 31 bytes. The town is missing.
const fewest = "\x80\x01K\x81\x011\x82\x012\x83\x013\x87\x02Li\x88\x0800001950\x8B\x03123"

// healthCard frames fields with this form of length, and no directory.
func healthCard(form, fields string) []byte {
	memory := slices.Concat(make([]byte, 0x1E), []byte("\x60"+form), []byte{byte(len(fields) + 3)}, []byte(fields+"\x8E\x01"))
	var sum byte
	for _, b := range memory {
		sum ^= b
	}
	return append(memory, sum)
}

func TestHealthCardWithFewestFields(t *testing.T) {
	for _, form := range []string{"", "\x81", "\x82\x00"} {
		memory := healthCard(form, fewest+"\x8C\x05\x1B[2J\x9B")
		require.True(t, IsHealthCard(memory))
		got, err := DecodeHealthCard(memory)
		require.NoError(t, err)
		require.Equal(t, "1950-00-00", got.BirthDate)
		require.Equal(t, "\uFFFDÄ2J\uFFFD", got.Town)
		require.Len(t, got.Fields(), 8)

		start, end, found := FindApplication(memory[:DirectorySize], hextest.Bytes("D27600000101"))
		require.True(t, found)
		require.Equal(t, []int{0x1E, len(memory)}, []int{start, end})
	}
}

func TestDamagedHealthCard(t *testing.T) {
	sound := healthCard("", fewest+"\x8C\x01X")
	with := func(at int, b byte) []byte {
		memory := slices.Clone(sound)
		memory[at] = b
		return memory
	}
	for text, c := range map[string]struct {
		memory []byte
		offset int
	}{
		"tag 60 is missing":        {with(0x1E, 0xFF), 0x1E},
		"no valid length":          {with(0x1F, 0x83), 0x1F},
		"the data ends at 0x30":    {sound[:0x30], 0x1F},
		"a tag and a length":       {sound[:0x10], 0x10},
		"runs past the end":        {with(0x21, 0x7F), 0x21},
		"has no tag 99":            {with(0x23, 0x99), 0x23},
		"comes twice":              {with(0x23, 0x80), 0x23},
		`"Birth date" is not`:      {with(0x32, '4'), 0x32},
		"checksum does not match":  {with(0x22, 'L'), 0x44},
		"without a checksum":       {with(0x1F, 34), 0x42},
		`without the field "Town"`: {healthCard("", fewest), 0x41},
	} {
		_, err := DecodeHealthCard(c.memory)
		requireDamage(t, err, c.offset, text)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(chip.HealthCard(0x82))
	f.Add(healthCard("\x82\x00", fewest+"\x8C\x01X"))
	for dump := range phoneCards {
		f.Add(hextest.Bytes(dump))
	}
	f.Fuzz(func(t *testing.T, memory []byte) {
		check := func(card interface{ Fields() []Field }, err error) {
			if errors.Is(err, ErrUnknownLayout) {
				return
			}
			if err != nil {
				damage, ok := errors.AsType[*DamageError](err)
				require.True(t, ok)
				require.LessOrEqual(t, damage.Offset, len(memory))
				return
			}
			for _, field := range card.Fields() {
				require.False(t, strings.ContainsFunc(field.Value, unicode.IsControl))
			}
		}
		check(DecodeHealthCard(memory))
		check(DecodePhoneCard(memory))
		listed, _ := directory(memory)
		if start, end, found := FindApplication(memory, listed); found {
			require.Less(t, start, end)
		}
	})
}
