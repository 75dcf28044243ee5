package local

import (
	"fmt"
	"testing"

	"github.com/drawstraws/straws/internal/host"
)

func TestNoCopyIsKeptOfAReadThatAnInvalidationMayHaveFollowed(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*Tier[int], host.Tick)
		kept   bool
	}{
		"another key": {func(t *Tier[int], _ host.Tick) { t.Drop("other") }, true},
		"another tag": {func(t *Tier[int], at host.Tick) { t.TagChanged("blue", at) }, true},
		"its key":     {func(t *Tier[int], _ host.Tick) { t.Drop("k") }, false},
		"its tag":     {func(t *Tier[int], at host.Tick) { t.TagChanged("red", at) }, false},
		"a reset":     {(*Tier[int]).AllChanged, false},
		"a gap":       {(*Tier[int]).MayHaveMissed, false},
	} {
		c := host.NewClock(host.Real())
		tier, read := New[int](1<<20, c), &Copy[int]{Key: "k", Hash: Hash("k"), Tags: []string{"red"}, AsOf: c.Moment()}
		test.change(tier, c.Tick())
		if tier.Keep(read); (tier.Get("k") == read) != test.kept || tier.Shortcut(read.Hash) != tier.Get("k") {
			t.Errorf("after a change to %s, kept = %t", name, !test.kept)
		}
	}
}

func TestOtherTagsCountAgainstATagOnlyOnceTheyAreTooManyToRemember(t *testing.T) {
	var ch Changes
	mine := make([]string, 1000)
	for i := range mine {
		mine[i] = fmt.Sprint("mine:", i)
	}
	change := func(from, to int) {
		for i := from; i < to; i++ {
			ch.TagChanged(fmt.Sprint("other:", i), host.Tick(10+i))
		}
	}
	if change(0, 4096); !ch.TagsUnchangedSince(mine, 5) {
		t.Error("4,096 other tags voided these")
	}
	ch.TagChanged("gone", 9)
	if change(4096, 100_000); ch.TagsUnchangedSince([]string{"gone"}, 8) || !ch.TagsUnchangedSince(mine, 99_000) {
		t.Error("a change that is forgotten must count against older reads, and only those")
	}
}
