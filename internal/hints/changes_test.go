package hints

import (
	"fmt"
	"testing"

	"github.com/drawstraws/straws/internal/host"
)

func TestOtherChangesCountAgainstANameOnlyOnceTheyAreTooManyToRemember(t *testing.T) {
	for _, what := range []Subject{Key, Tag} {
		clock := host.NewClock(host.Real())
		changes := NewChanges(clock)
		unchanged := func(name string, since host.Tick) bool { return changes.UnchangedSince(name, []string{name}, since) }
		allUnchanged := func(since host.Tick) bool {
			for i := range 1000 {
				if !unchanged(fmt.Sprint("mine:", i), since) {
					return false
				}
			}
			return true
		}
		changeOthers := func(from, to int) {
			for i := from; i < to; i++ {
				changes.Record(what, fmt.Sprint("other:", i))
			}
		}

		start := clock.Tick()
		changes.Record(what, "gone")
		changeOthers(0, 4096)
		if !allUnchanged(start) || unchanged("gone", start) {
			t.Errorf("%c: it does not tell 4,096 changes apart", what)
		}
		changeOthers(4096, 99_000)
		late := clock.Tick()
		changeOthers(99_000, 100_000)
		if unchanged("gone", start) || !allUnchanged(late) {
			t.Errorf("%c: a change that is forgotten must count against older reads, and only those", what)
		}
	}
}

func TestAKeyATagAndACommitOfOneNameAreDifferentChanges(t *testing.T) {
	changes := NewChanges(host.NewClock(host.Real()))
	changes.Record(Key, "key")
	changes.Record(Tag, "tag")
	changes.RecordCommit("commit")
	if !changes.UnchangedSince("tag", []string{"key"}, 0) || !changes.UnchangedSince("commit", nil, 0) || changes.CommittedSince("key", 0) {
		t.Error("one was taken for another")
	}
}
