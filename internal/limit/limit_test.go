package limit

import (
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/linktest"
)

func TestWhenABusyOwnerYieldsASlot(t *testing.T) {
	for name, test := range map[string]struct {
		rank               uint64
		held               int
		urgent, over, want bool
	}{
		"to even out the shares":         {1, 3, true, false, true},
		"not to swap them":               {1, 2, true, true, false},
		"its only one, after its turn":   {0, 1, true, true, true},
		"but not before":                 {0, 1, true, false, false},
		"never for a refresh, if urgent": {notUrgent, 9, true, true, false},
		"always for a miss, if not":      {5, 1, false, true, true},
	} {
		if got := (&request{client: 1, rank: test.rank}).yields(test.held, test.urgent, test.over); got != test.want {
			t.Errorf("%s: yields = %t", name, got)
		}
	}
}

func join(t *testing.T, store *linktest.Store) *Limits {
	port := store.Port(t)
	l := New(port, hints.NewSubscription(port, nil, nil), time.Second, 25*time.Millisecond, false)
	l.Enrol()
	return l
}

func TestTheCensusFollowsTheFleetAndOutlivesAFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := linktest.New()
		fleet := []*Limits{join(t, store), join(t, store), join(t, store), join(t, store)}
		expect := func(want int, during time.Duration) {
			t.Helper()
			for end := time.Now().Add(during); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
				if got := (&class{Limits: fleet[0], max: 12}).share(); got != want {
					t.Fatalf("the share is %d, want %d", got, want)
				}
			}
		}
		time.Sleep(time.Second)
		expect(3, time.Minute)
		store.Set(fleet[0].port.Keys.Census, nil)
		expect(3, time.Minute)
		fleet[3].port.Workers.Stop()
		time.Sleep(30 * time.Second)
		expect(4, time.Minute)
	})
}

func TestCallsTakeTurnsInAQueue(t *testing.T) {
	for newestFirst, want := range map[bool]string{false: "last d0 behind 3; a0 b0 c0 d0 a1 c1 a2", true: "last a2 behind 5; d0 c0 b0 a0 c1 a1 a2"} {
		var q queue
		for i, loads := range []int{3, 1, 2, 1} {
			call := new(Party)
			for n := range loads {
				q.add(&Permit{Load: Load{Name: fmt.Sprintf("%c%d", 'a'+i, n), Party: call}})
			}
		}
		last, ahead := q.last(newestFirst)
		got := fmt.Sprint("last ", last.Name, " behind ", ahead, ";")
		for q.size > 0 {
			got += " " + q.take(newestFirst).Name
		}
		if got != want || len(q.of) > 0 {
			t.Errorf("newest first is %t: %s, want %s", newestFirst, got, want)
		}
	}
}

func TestAPausedPermitGoesToTheDeepestLoadAndComesBackFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := join(t, linktest.New())
		var permits []*Permit
		for _, depth := range []int{0, 0, 1, 2} {
			need := Need{Urgent: true, Depth: depth, StartBy: host.Forever, EndBy: host.Forever}
			permits = append(permits, l.Request(Load{Name: "class", MaxLoads: 1, Party: new(Party)}, need))
			time.Sleep(100 * time.Millisecond)
		}
		expect := func(granted int) {
			t.Helper()
			l.mu.Lock()
			defer l.mu.Unlock()
			for i, p := range permits {
				if (p.state == Granted) != (i == granted) {
					t.Fatalf("permit %d is in state %d, where %d alone should be granted", i, p.state, granted)
				}
			}
		}
		expect(0)
		permits[0].Pause()
		expect(3)
		resumed := permits[0].Resume()
		for _, step := range [][2]int{{3, 0}, {0, 2}, {2, 1}} {
			permits[step[0]].Release()
			expect(step[1])
		}
		<-resumed
	})
}

// Processes of all later releases share this key.
func TestTheRecordOfALimitKeepsItsLayout(t *testing.T) {
	golden, err := os.ReadFile("testdata/record.txt")
	if err != nil {
		t.Fatal(err)
	}
	text, want, _ := strings.Cut(strings.TrimSpace(string(golden)), "\n")
	data, _ := hex.DecodeString(text)
	r, intact := parseRecord(data)
	if got := fmt.Sprintf("%+v", r); !intact || got != want {
		t.Errorf("intact is %t, and the record is %s", intact, got)
	}
	data[20]++
	if _, intact = parseRecord(data); intact {
		t.Error("damage has gone unnoticed")
	}
}

func TestUnderAdaptLoadsAQuickFailureKeepsItsPermitForTheUsualTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := join(t, linktest.New())
		l.adapts = true
		need := Need{Urgent: true, StartBy: host.Forever, EndBy: host.Forever}
		request := func() *Permit { return l.Request(Load{Name: "class", MaxLoads: 1, Party: new(Party)}, need) }
		for range 11 {
			p := request()
			time.Sleep(300 * time.Millisecond)
			p.Loaded(LoadReport{Took: 300 * time.Millisecond, AtWork: 300 * time.Millisecond})
			p.Release()
		}
		failed, next := request(), request()
		failed.Loaded(LoadReport{Failed: true})
		failed.Release()
		for _, want := range []PermitState{Queued, Granted} {
			time.Sleep(200 * time.Millisecond)
			if got, _ := next.Update(need); got != want {
				t.Fatalf("the next permit is in state %d, want %d", got, want)
			}
		}
	})
}
