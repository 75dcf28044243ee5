package local

import (
	"math"
	"testing"
)

func TestTheBoundHoldsAsSoonAsASetReturns(t *testing.T) {
	c := NewBounded(1000, func(_, weight int) int { return weight })
	for key := range 500 {
		if c.Set(key, 100); c.EstimatedSize() > 10 {
			t.Fatalf("after %d entries of a tenth each, it has %d", key+1, c.EstimatedSize())
		}
	}
	c.Set(-1, math.MaxInt-math.MaxUint32) // its low 32 bits are zero
	if _, kept := c.GetIfPresent(-1); kept {
		t.Error("it kept an entry far over the bound")
	}
}
