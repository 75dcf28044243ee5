package local

import (
	"testing"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/host"
)

func TestNoCopyIsKeptOfAReadThatAnInvalidationMayHaveFollowed(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*Tier[int], clock.Tick)
		kept   bool
	}{
		"another key": {func(t *Tier[int], _ clock.Tick) { t.Drop("other") }, true},
		"another tag": {func(t *Tier[int], at clock.Tick) { t.TagChanged("blue", at) }, true},
		"its key":     {func(t *Tier[int], _ clock.Tick) { t.Drop("k") }, false},
		"its tag":     {func(t *Tier[int], at clock.Tick) { t.TagChanged("red", at) }, false},
		"a reset":     {(*Tier[int]).AllChanged, false},
		"a gap":       {(*Tier[int]).MayHaveMissed, false},
	} {
		c := clock.New(host.Real())
		tier, read := New[int](1<<20, c), &Copy[int]{Key: "k", Hash: Hash("k"), Tags: []string{"red"}, AsOf: c.Moment()}
		test.change(tier, c.Tick())
		if tier.Keep(read); (tier.Get("k") == read) != test.kept || tier.Shortcut(read.Hash) != tier.Get("k") {
			t.Errorf("after a change to %s, kept = %t", name, !test.kept)
		}
	}
}
