package entry

import "testing"

func TestAGateHasTwoPlacesAndAnswersThoseWhoCameBeforeALoad(t *testing.T) {
	var g Gate
	enter := func(ticket uint64, want bool) {
		t.Helper()
		if made, ok := g.Enter(ticket, 9, 0, 1000, 5000); made || ok != want || g.Has(ticket) != want {
			t.Fatalf("load %d: made %t, ok %t", ticket, made, ok)
		}
	}
	if made, _ := g.Enter(2, 9, 0, 1000, 5000); !made || g.Has(2) {
		t.Fatalf("a new gate is %+v", g)
	}
	var early, late, never GateSeen
	enter(2, true)
	g.Since(&early)
	enter(4, true)
	g.Since(&late)
	enter(6, false)

	if !g.Leave(4, true, false) || g.Leave(2, true, false) {
		t.Error("the later load's result must stay")
	}
	enter(8, true)
	g.Leave(8, false, true)
	g = ParseGate(g.Head())
	for first, want := range map[*GateSeen]struct {
		answered bool
		failures uint64
	}{&early: {true, 1}, &late: {false, 1}, &never: {false, 0}} {
		if answered, failures := g.Since(first); answered != want.answered || failures != want.failures {
			t.Errorf("since %+v: answered %t, %d failures", *first, answered, failures)
		}
	}

	enter(10, true)
	enter(12, true)
	g.Renew(10, 2000)
	if _, ok := g.Enter(14, 9, 1000, 1000, 5000); !ok || !g.Has(10) || g.Has(12) {
		t.Errorf("after one lease has ended the gate is %+v", g)
	}
}
