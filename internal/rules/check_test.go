package rules_test

import (
	"flag"
	"fmt"
	"hash/maphash"
	"math/bits"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rules"
)

var (
	bound = flag.Int("bound", 1, "how far the exhaustive check goes, from 1 to 3")
	given = flag.String("given", "", "a scenario to check, in place of those of the bound")
)

// transitions is every change of state that the model has seen.
var transitions [rules.Done + 1][rules.Done + 1]atomic.Bool

func TestNoOrderOfEventsBreaksALaw(t *testing.T) {
	scenarios := slices.Concat(bounds[:*bound]...)
	if *given != "" {
		scenarios = []string{*given}
	}
	var next, total atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(scenarios)) && !t.Failed(); i = next.Add(1) - 1 {
				states, breach := explore(scenarios[i])
				if total.Add(int64(states)); breach != "" {
					t.Errorf("the shortest way to a breach:\n%s", breach)
				}
				t.Logf("%9d states: %s", states, scenarios[i])
			}
		})
	}
	workers.Wait()
	t.Logf("%9d states in %d scenarios", total.Load(), len(scenarios))
	if *given == "" && !t.Failed() {
		checkDiagram(t)
	}
}

// explore visits every world that a scenario can come to, nearest first. It returns how
// many there are, and the transcript that leads to the first in which a law is broken.
func explore(text string) (states int, breach string) {
	type arrival struct{ from, move int32 }
	start := newWorld(text)
	arrivals, numbers := []arrival{{}}, map[uint64]int32{hashOf(start): 0}
	path := func(n int32) (moves []int32) {
		for ; n != 0; n = arrivals[n].from {
			moves = append(moves, arrivals[n].move)
		}
		slices.Reverse(moves)
		return moves
	}

	var successors []int32 // those of world n start at first[n]
	var first []int
	var canEnd []bool
	for queue := []*world{start}; len(queue) > 0; queue[0], queue = nil, queue[1:] {
		w, n := queue[0], int32(len(first))
		first, canEnd = append(first, len(successors)), append(canEnd, w.done())
		for i, m := range w.moves() {
			next := w.after(m)
			if next.breach != "" {
				return len(arrivals), tell(text, append(path(n), int32(i)))
			}
			hash := hashOf(next)
			number, known := numbers[hash]
			if !known {
				number, numbers[hash] = int32(len(arrivals)), int32(len(arrivals))
				arrivals, queue = append(arrivals, arrival{n, int32(i)}), append(queue, next)
			}
			if !slices.Contains([]string{"dies", "leaves", "closes", "stops waiting", "runs out of time"}, m.verb) { // those would end any wait
				successors = append(successors, number)
			}
		}
	}

	// Progress: from every world there is a way to one in which everyone is done.
	first = append(first, len(successors))
	for changed := true; changed; {
		changed = false
		for n := len(canEnd) - 1; n >= 0; n-- {
			if !canEnd[n] && slices.ContainsFunc(successors[first[n]:first[n+1]], func(next int32) bool { return canEnd[next] }) {
				canEnd[n], changed = true, true
			}
		}
	}
	if n := slices.Index(canEnd, false); n >= 0 {
		return len(arrivals), tell(text, path(int32(n))) + "# LAW 6 IS BROKEN: from here on, someone waits for ever\n"
	}
	return len(arrivals), ""
}

// after returns the world that a move leads to.
func (w *world) after(m move) *world {
	next := *w
	m.do(&next)
	next.tidy()
	if next.checkStore(); next.done() {
		next.checkEnd()
	}
	return &next
}

// tell returns the transcript of some moves, each given by its place among those that were possible.
func tell(text string, moves []int32) string {
	script := "given " + text + "\n"
	w := newWorld(text)
	for _, i := range moves {
		m := w.moves()[i]
		script, w = script+m.actor+" "+m.verb+"\n", w.after(m)
	}
	return replay(script)
}

var seed = maphash.MakeSeed()

// hashOf returns 64 bits that stand for all of w, the rules' own fields included.
func hashOf(w *world) uint64 { return deepHash(1, reflect.ValueOf(w).Elem()) }

func deepHash(h uint64, v reflect.Value) uint64 {
	mix := func(n uint64) uint64 {
		hi, lo := bits.Mul64(h^0xa0761d6478bd642f, n^0xe7037ed1a0b428db)
		return hi ^ lo
	}
	if v.IsZero() {
		return mix(0)
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		switch v.Type() {
		case reflect.TypeFor[*scenario](), reflect.TypeFor[*rules.Terms](), reflect.TypeFor[*entry.Ages]():
			return h // they are the same throughout
		case reflect.TypeFor[*flight]():
			f := (*flight)(v.UnsafePointer())
			if f.sum == 0 {
				f.sum = deepHash(1, v.Elem())
			}
			return mix(f.sum)
		}
		return deepHash(mix(1), v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			h = deepHash(h, v.Field(i))
		}
		return h
	case reflect.Slice, reflect.Array:
		if v.Type().Elem().Kind() == reflect.Uint8 {
			return mix(maphash.Bytes(seed, v.Bytes()))
		}
		h = mix(uint64(v.Len()))
		for i := range v.Len() {
			h = deepHash(h, v.Index(i))
		}
		return h
	case reflect.String:
		return mix(maphash.String(seed, v.String()))
	case reflect.Bool:
		return mix(1)
	}
	if v.CanInt() {
		return mix(uint64(v.Int()))
	}
	return mix(v.Uint())
}

// every returns each way to take one choice from each list. Choices are parted by bars.
func every(lists ...string) []string {
	if len(lists) == 0 {
		return []string{""}
	}
	var all []string
	for choice := range strings.SplitSeq(lists[0], "|") {
		for _, rest := range every(lists[1:]...) {
			all = append(all, strings.Join(strings.Fields(fmt.Sprint(choice, " ", rest)), " "))
		}
	}
	return all
}
