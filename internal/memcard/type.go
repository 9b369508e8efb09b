package memcard

import (
	"fmt"
	"slices"
	"strings"
)

// Type is a kind of card that the operator can name. The zero value has the
// card detected.
type Type string

// The I2C chips, "24c01" to "24c512", have no constants: see [Type.Area].
const (
	SLE4442   Type = "sle4442"
	SLE4432   Type = "sle4432"
	SLE4428   Type = "sle4428"
	SLE4418   Type = "sle4418"
	PhoneCard Type = "phonecard"
	GPM103    Type = "gpm103"
	GPM256    Type = "gpm256"
	GPM416    Type = "gpm416"
	GPM896    Type = "gpm896"
	GAM144    Type = "gam144"
	GFM2K     Type = "gfm2k"
	GFM4K     Type = "gfm4k"
)

// model is what a type stands for.
type model struct {
	name Type
	area Area
	size int
}

var models = []model{
	{SLE4442, TwoWire, 256}, {SLE4432, TwoWire, 256}, {SLE4428, ThreeWire, 1024}, {SLE4418, ThreeWire, 1024},
	{"24c01", SmallI2C, 128}, {"24c02", SmallI2C, 256}, {"24c04", SmallI2C, 512}, {"24c08", SmallI2C, 1024},
	{"24c16", SmallI2C, 2048}, {"24c32", LargeI2C, 4096}, {"24c64", LargeI2C, 8192}, {"24c128", LargeI2C, 16384},
	{"24c256", LargeI2C, 32768}, {"24c512", LargeI2C, 65536},
	{PhoneCard, Stream, 0},
	{GPM103, Gemplus, 13}, {GPM256, Gemplus, 32}, {GPM416, Gemplus, 52}, {GPM896, Gemplus, 112}, {GAM144, Gemplus, 18},
	{GFM2K, Gemplus, 256}, {GFM4K, Gemplus, 512},
}

// ParseType returns the type with this name, for a reader whose bus has these
// areas. It refuses a type that needs another. An empty name gives the zero Type.
func ParseType(name string, areas ...Area) (Type, error) {
	t := Type(name)
	if t == "" || slices.Contains(areas, t.Area()) {
		return t, nil
	}
	var drivable []string
	for _, m := range models {
		if slices.Contains(areas, m.area) {
			drivable = append(drivable, string(m.name))
		}
	}
	problem := fmt.Sprintf("this reader cannot drive a %s", name)
	if t.Area() == 0 {
		problem = fmt.Sprintf("unknown type %q", name)
	}
	return "", fmt.Errorf("card-type: %s; the types for this reader are %s", problem, strings.Join(drivable, ", "))
}

func (t Type) model() model {
	for _, m := range models {
		if m.name == t {
			return m
		}
	}
	return model{}
}

// Area is where the type's main memory lies. It is 0 for the zero Type.
func (t Type) Area() Area { return t.model().area }

// Size is the length of the type's main memory, or 0 where only the card can tell.
func (t Type) Size() int { return t.model().size }
