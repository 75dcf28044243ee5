package strawstest

import (
	"context"
	"crypto/sha256"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
)

var (
	seeds = flag.Int("seeds", 90, "how many seeds to simulate, spread over the kinds of weather")
	calls = flag.Int("calls", 320, "how many mixed calls each of those seeds makes, besides those that count loads")
	nodes = flag.Int("nodes", 100, "how many nodes the large fleet has")
)

var storm = Faults{
	Latency: 20 * time.Millisecond, ClockSkew: 15 * time.Minute,
	ErrorRate: 0.02, StallRate: 0.01, LostReplyRate: 0.03, LostHintRate: 0.2, EvictionRate: 0.01,
	DuplicateRate: 0.05, PauseEvery: 5 * time.Second, CrashEvery: 8 * time.Second, FullEvery: 10 * time.Second, FailoverEvery: 20 * time.Second,
}

var weathers = []struct {
	name   string
	faults Faults
}{
	{"calm", Faults{Latency: 5 * time.Millisecond, ClockSkew: 15 * time.Minute, LostHintRate: 0.1}},
	{"network", Faults{Latency: 20 * time.Millisecond, ErrorRate: 0.05, StallRate: 0.02, LostReplyRate: 0.1, LostHintRate: 0.3}},
	{"processes", Faults{Latency: time.Millisecond, PauseEvery: 3 * time.Second, CrashEvery: 4 * time.Second, EvictionRate: 0.02}},
	{"distance", Faults{Latency: 60 * time.Millisecond}},
	{"echoes", Faults{Latency: 5 * time.Millisecond, DuplicateRate: 0.3}},
	{"full", Faults{Latency: 5 * time.Millisecond, FullEvery: 2 * time.Second}},
	{"clocks", Faults{Latency: 5 * time.Millisecond, ClockStepEvery: 3 * time.Second}},
	{"failovers", Faults{Latency: 5 * time.Millisecond, FailoverEvery: 3 * time.Second}},
	{"storm", storm},
}

func run(t *testing.T, sim Sim, seed uint64, storeIs flaw, script func(*Fleet)) *record {
	rec := &record{}
	rec.run(t, sim, seed, storeIs, script)
	return rec
}

func TestPromisesHoldInAnyWeather(t *testing.T) {
	for _, weather := range weathers {
		t.Run(weather.name, func(t *testing.T) {
			t.Parallel()
			Simulate(t, Sim{Nodes: 4, Seeds: (*seeds + len(weathers) - 1) / len(weathers), Faults: weather.faults}, func(f *Fleet) { runWorkload(f, *calls) })
		})
	}
}

func TestPromisesHoldUnderAdaptLoads(t *testing.T) {
	for _, faults := range []Faults{weathers[0].faults, storm} {
		t.Run("", func(t *testing.T) {
			t.Parallel()
			Simulate(t, Sim{Nodes: 4, Seeds: max(*seeds/40, 1), Faults: faults, Config: straws.Config{AdaptLoads: true}}, Workload)
		})
	}
}

func TestEveryCallInARandomGraphGetsItsValue(t *testing.T) {
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes), func(t *testing.T) {
			t.Parallel()
			Simulate(t, Sim{Nodes: nodes, Seeds: *seeds / 2, Faults: weathers[0].faults}, func(f *Fleet) { newWorkload(f).graph() })
		})
	}
}

func TestTheCacheFollowsAnOriginThatChanges(t *testing.T) {
	for _, weather := range weathers {
		t.Run(weather.name, func(t *testing.T) {
			t.Parallel()
			Simulate(t, Sim{Seeds: *seeds / len(weathers), Faults: weather.faults}, func(f *Fleet) {
				w := newWorkload(f)
				f.Go(w.honestWriter)
				w.laggingReplica()
			})
		})
	}
}

func TestALargeFleet(t *testing.T) {
	t.Parallel()
	Simulate(t, Sim{Nodes: *nodes, Faults: storm}, Workload)
}

// CI compares the digest that this logs with and without the race detector.
func TestTheSameSeedGivesTheSameTrace(t *testing.T) {
	digest := sha256.New()
	var previous []string
	for seed := range uint64(len(weathers)) {
		sim := Sim{Nodes: 4, Faults: weathers[seed].faults}
		want := run(t, sim, seed, sound, Workload).trace
		if len(want) < 500 || slices.Equal(want, previous) {
			t.Fatalf("seed %d has a trace of %d lines, or the same as the seed before", seed, len(want))
		}
		for range servers.Size(1, 4) {
			got := run(t, sim, seed, sound, Workload).trace
			for i := range max(len(got), len(want)) {
				if i >= len(got) || i >= len(want) || got[i] != want[i] {
					t.Fatalf("seed %d took two ways at line %d:\n%q\n%q", seed, i, want[i:min(i+1, len(want))], got[i:min(i+1, len(got))])
				}
			}
		}
		digest.Write([]byte(strings.Join(want, "\n")))
		previous = want
	}
	t.Logf("trace digest %x", digest.Sum(nil))
}

func TestAStoreWithTornWritesIsCaught(t *testing.T) {
	var found string
	wanted := []string{"from a live holder", "no longer there", "loads of one key overlap", "with a MaxLoads of"}
	missing := func(want string) bool { return !strings.Contains(found, want) }
	for seed := uint64(0); seed < 200 && slices.ContainsFunc(wanted, missing); seed++ {
		found += strings.Join(run(t, Sim{Nodes: 8, Faults: Faults{Latency: 20 * time.Millisecond}}, seed, torn, func(f *Fleet) {
			w := newWorkload(f)
			f.Go(w.avalanche)
			w.together(f.Size(), 10*time.Millisecond, func(i int) { w.readSteady(w.node(i)) })
		}).violations, "\n")
	}
	for _, want := range wanted {
		if missing(want) {
			t.Errorf("no run reported %q", want)
		}
	}
}

func TestAFailoverThatNobodyNoticesIsCaught(t *testing.T) {
	var found string
	for seed := uint64(0); seed < 50 && !strings.Contains(found, "from before the"); seed++ {
		found += fmt.Sprint(run(t, Sim{Faults: Faults{FailoverEvery: 3 * time.Second}}, seed, mute, Workload).violations)
	}
	if !strings.Contains(found, "from before the") {
		t.Errorf("no run was served a value that had been invalidated: %s", found)
	}
}

func TestAProcessThatHasBeenFrozenChecksItsCopies(t *testing.T) {
	// A local hit does not wait for the pause to end, like one that is the first to run after it.
	for _, readAfter := range []time.Duration{time.Second, 3 * time.Second} {
		Simulate(t, Sim{Nodes: 2, Seeds: 10, Faults: Faults{Latency: time.Millisecond, LostHintRate: 1}}, func(f *Fleet) {
			read := func(origin string) (got string, source straws.Source) {
				ctx := straws.WithReport(context.Background(), func(r straws.Report) { source = r.Source })
				got, _ = straws.Cache(ctx, "k", func(context.Context) (string, error) { return origin, nil }, straws.Options{Client: f.Client(0), Local: time.Minute})
				return got, source
			}
			for range 3 {
				read("old")
				f.Sleep(2 * time.Second)
			}
			if _, source := read("old"); source != straws.FromLocal {
				t.Errorf("a process that runs is served from %v", source)
			}
			f.Pause(0, 2*time.Second)
			if err := f.Client(1).Delete(context.Background(), "k"); err != nil {
				t.Error(err)
			}
			f.Sleep(readAfter)
			if got, _ := read("new"); got != "new" {
				t.Errorf("it is served %q", got)
			}
		})
	}
}

func TestEachCheckBites(t *testing.T) {
	served := func(prepare func(*Fleet, *history, *node)) func(*Fleet) {
		return func(f *Fleet) {
			h := &history{rec: f.record, invalidations: map[string][]*invalidation{}}
			v, made := h.newValue("k", nil)
			made.ended = time.Now()
			prepare(f, h, f.node(1))
			h.checkValue(h.begin(f.node(0), straws.Options{MaxAge: time.Minute}), "k", v)
		}
	}
	for want, script := range map[string]func(*Fleet){
		"never ended": func(f *Fleet) { f.Sleep(48 * time.Hour) },
		"left behind": func(*Fleet) { go func() { select {} }() },
		"panic: oops": func(*Fleet) { panic("oops") },
		"left its ticket": func(f *Fleet) {
			_, _ = straws.Cache(context.Background(), "k", func(context.Context) (int, error) {
				f.node(0).dead.Store(true) // cut off, with no fault on record
				return 1, nil
			}, straws.Options{Client: f.Client(0)})
		},
		"past its limit": served(func(f *Fleet, _ *history, _ *node) { f.Sleep(61 * time.Second) }),
		"from before the Delete": served(func(_ *Fleet, h *history, n *node) {
			h.invalidated(h.begin(n, straws.Options{}), "Delete", "k", nil)
		}),
	} {
		if got := run(t, Sim{}, 1, sound, script).violations; !strings.Contains(fmt.Sprint(got), want) {
			t.Errorf("violations = %q, want one with %q", got, want)
		}
	}
}

func TestAFailureSaysHowToReplayIt(t *testing.T) {
	got := report("TestShop/cold_start", 17, []string{"boom"})
	if want := `STRAWSTEST_SEED=17 go test -count=1 -run '^TestShop$/^cold_start$'`; !strings.Contains(got, want) || !strings.Contains(got, "boom") {
		t.Errorf("the report is %q, want it to hold the violation and %q", got, want)
	}

	firstDraws := func() (draws []uint64) {
		Simulate(t, Sim{Seeds: 3}, func(f *Fleet) { draws = append(draws, f.Rand().Uint64()) })
		return draws
	}
	t.Setenv(seedVariable, "")
	all := firstDraws()
	t.Setenv(seedVariable, "2")
	if replayed := firstDraws(); len(all) != 3 || !slices.Equal(replayed, all[1:2]) {
		t.Errorf("three seeds drew %v, and the replay of the second %v", all, replayed)
	}
}
