package versions

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/linktest"
)

func TestAStampLastsUntilOneOfItsVersionsIsRemoved(t *testing.T) {
	store, tags := linktest.New(), []string{"a", "b"}
	port := store.Port(t)
	changes := hints.NewChanges(port.Clock)
	tracker := New(port, changes)
	pin := func() uint64 {
		s := tracker.Pin(t.Context(), port, Demand{Tags: tags, Life: 1000, After: port.Clock.Tick()})
		stamp, err := s.Stamp(tags)
		if stamp == 0 || err != nil {
			t.Fatalf("the stamp is %x, %v", stamp, err)
		}
		return stamp
	}
	stamp := pin()
	for key, voids := range map[string]bool{port.Keys.Tag("b"): true, port.Keys.Generation: true, port.Keys.Tag("c"): false} {
		store.Set(key, nil)
		before := stamp
		if stamp = pin(); stamp != before != voids {
			t.Errorf("after removing %q the stamp went from %x to %x", key, before, stamp)
		}
	}
	if changes.LatestReset() == 0 {
		t.Error("the reset went unnoticed")
	}
}

func TestTheLogKnowsWhichTagsWereDeletedOrAssumesAll(t *testing.T) {
	for name, test := range map[string]struct {
		upset func(*linktest.Store, link.Port, uint64)
		want  string
	}{
		"intact":        {func(*linktest.Store, link.Port, uint64) {}, "false true false"},
		"a record lost": {func(s *linktest.Store, p link.Port, end uint64) { s.Set(p.Keys.Deletion(end+1), nil) }, "true true true"},
		"the end lost":  {func(s *linktest.Store, p link.Port, _ uint64) { s.Set(p.Keys.Deletions, nil) }, "true true true"},
		"a full store": {func(s *linktest.Store, p link.Port, _ uint64) {
			s.Fail = func(w entry.Write) error { return map[bool]error{true: errors.New("OOM")}[w.Op == entry.Put] }
			_ = New(p, hints.NewChanges(p.Clock)).LogDeletion(context.Background(), []string{"other"})
		}, "true true true"},
	} {
		store, ctx := linktest.New(), t.Context()
		port := store.Port(t)
		tracker := New(port, hints.NewChanges(port.Clock))
		tracker.Pin(ctx, port, Demand{})
		err := tracker.LogDeletion(ctx, []string{"before"})
		start := tracker.Read(ctx, port, nil)
		var writers sync.WaitGroup
		for i := range 8 {
			writers.Go(func() {
				_ = New(store.Port(t), hints.NewChanges(port.Clock)).LogDeletion(ctx, []string{strconv.Itoa(i)})
			})
		}
		writers.Wait()
		test.upset(store, port, entry.ParseVersion(start.deletions.Data).ID)
		deleted := start.DeletedSince(ctx, port)
		all := !slices.ContainsFunc(strings.Split("01234567", ""), func(tag string) bool { return !deleted([]string{tag}) })
		if got := fmt.Sprint(deleted([]string{"before"}), all, deleted([]string{"never"})); got != test.want || err != nil {
			t.Errorf("%s: got %s, %v; want %s", name, got, err, test.want)
		}
	}
}
