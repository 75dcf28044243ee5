package flight

import (
	"math"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

func newTable(t *testing.T) *Table {
	machine := host.Real()
	workers := machine.NewGroup()
	t.Cleanup(workers.Stop)
	return NewTable(clock.New(machine), workers, time.Second, 2000)
}

func (t *Table) join(s Seeker) Seeker {
	seekers := []Seeker{s}
	t.Join(seekers)
	return seekers[0]
}

func vouch(clock.Moment, []string, *entry.Header) bool { return true }

func TestWhoMayJoinAFlight(t *testing.T) {
	const early, late = 0, math.MaxUint64
	waiting := func(*Flight) {}
	loading := func(f *Flight) { f.Begin(7, nil) }
	changed := func(f *Flight) { loading(f); f.table.Hint("k", true) }
	kept := func(f *Flight) { loading(f); f.FinishAndKeep(Result{}) }
	blind := Seeker{Began: late, Mode: Solo, Bypass: true, Vouch: vouch}
	for name, test := range map[string]struct {
		state  func(*Flight)
		seeker Seeker
		joins  bool
	}{
		"before its load":                {waiting, Seeker{Began: late}, true},
		"of another variant":             {waiting, Seeker{Variant: 1}, false},
		"in private":                     {waiting, Seeker{Mode: Private}, false},
		"without the store, if it waits": {waiting, blind, false},
		"a call from before the load":    {changed, Seeker{Began: early}, true},
		"a later call":                   {loading, Seeker{Began: late, Saw: 8}, false},
		"one that saw its ticket":        {loading, Seeker{Began: late, Saw: 7}, true},
		"one without the store":          {loading, blind, true},
		"the same, after a change":       {changed, blind, false},
		"a kept result":                  {kept, blind, true},
		"the same, with the store":       {kept, Seeker{Began: early}, false},
		"the same, a second later":       {func(f *Flight) { kept(f); time.Sleep(time.Second) }, blind, false},
		"the same, after a change to it": {func(f *Flight) { kept(f); f.table.Hint("k", true) }, blind, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			table := newTable(t)
			test.state(table.join(Seeker{Key: "k"}).Flight)
			if test.seeker.Key = "k"; table.join(test.seeker).Leads == test.joins {
				t.Errorf("%s: joins = %t", name, !test.joins)
			}
		})
	}
}

func TestKeptResultsAreBoundedAndSwept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := newTable(t)
		held := func() int {
			table.mu.Lock()
			defer table.mu.Unlock()
			return len(table.byKey)
		}
		for i := range 10 {
			table.join(Seeker{Key: strconv.Itoa(i)}).Flight.FinishAndKeep(Result{})
		}
		before := held()
		if time.Sleep(2 * time.Second); before != 2 || held() != 0 || table.UnderWay() != 0 {
			t.Errorf("it held %d, and then %d", before, held())
		}
	})
}
