package local

import (
	"testing"

	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
)

func TestNoCopyIsKeptOfAReadThatAChangeMayHaveFollowed(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*hints.Changes)
		kept   bool
	}{
		"another key": {func(c *hints.Changes) { c.Record(hints.Key, "other") }, true},
		"another tag": {func(c *hints.Changes) { c.Record(hints.Tag, "blue") }, true},
		"its key":     {func(c *hints.Changes) { c.Record(hints.Key, "k") }, false},
		"its tag":     {func(c *hints.Changes) { c.Record(hints.Tag, "red") }, false},
		"a commit":    {func(c *hints.Changes) { c.RecordCommit("k") }, false},
		"a reset":     {func(c *hints.Changes) { c.Record(hints.Reset, "") }, false},
		"a gap":       {(*hints.Changes).RecordGap, false},
	} {
		clock := host.NewClock(host.Real())
		changes := hints.NewChanges(clock)
		tier := New(1<<20, changes)
		read := &Copy{Key: "k", Hash: Hash("k"), Tags: []string{"red"}, AsOf: clock.Moment()}
		test.change(changes)
		tier.Keep(read, 0)
		if (tier.Get("k") == read) != test.kept || tier.Shortcut(read.Hash) != tier.Get("k") {
			t.Errorf("after %s, kept = %t", name, !test.kept)
		}
	}
}
