package limit

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// origin is a database whose queries share its cores, and waste some if they are too many.
type origin struct {
	cores, connections float64
	distance           float64                  // in milliseconds, as all times here are
	cost               func(*rand.Rand) float64 // of a query that has a core to itself
	errorRate          float64                  // of queries that fail whatever else runs
	timeout            float64
}

type query struct {
	began, work float64
	err         bool
	freeAt      float64 // once it has failed
}

// fleet runs loads on an origin within the limit, a millisecond at a time.
type fleet struct {
	origin
	Controller
	rand    *rand.Rand
	now     entry.Millis
	waiting float64
	pressed bool
	ceiling float64
	running []query
	fresh   Samples

	peak, refused, done int
}

func newFleet(o origin, seed uint64) *fleet {
	return &fleet{origin: o, Controller: NewController(), rand: rand.New(rand.NewPCG(seed, 0)), now: 1_000_000, ceiling: 10_000}
}

// run lets some time pass in which so many loads a second are asked for.
func (f *fleet) run(d time.Duration, perSecond float64) {
	for range d.Milliseconds() {
		f.waiting += perSecond / 1000
		f.tick()
	}
}

// flush asks for n loads at once, and returns the seconds until the last has begun.
func (f *fleet) flush(n float64) float64 {
	start := f.now
	f.waiting += n
	for f.waiting >= 1 && f.now-start < 60_000 {
		f.tick()
	}
	return (f.now - start).Duration().Seconds()
}

func (f *fleet) tick() {
	f.now++
	now, atWork := float64(f.now), 0.0
	for _, q := range f.running {
		if q.freeAt == 0 && now-q.began > f.distance {
			atWork++
		}
	}
	over := max(atWork/f.cores, 1)
	for i := range f.running {
		q := &f.running[i]
		if q.freeAt != 0 || now-q.began <= f.distance {
			continue
		}
		q.work -= 1 / (over * (1 + 0.1*(over-1)))
		if timedOut := f.timeout > 0 && now-q.began >= f.timeout; q.work <= 0 || timedOut {
			f.end(q, timedOut)
		}
	}
	f.running = slices.DeleteFunc(f.running, func(q query) bool { return q.freeAt != 0 && q.freeAt <= now })
	for ; f.waiting >= 1 && float64(len(f.running)) < f.Limit; f.waiting-- {
		q := query{began: now, work: f.cost(f.rand), err: f.rand.Float64() < f.errorRate}
		switch {
		case q.err:
			q.work = 0
		case atWork >= f.connections:
			q.work, q.err = 0, true
			f.refused++
		default:
			atWork++
		}
		f.running, f.peak = append(f.running, q), max(f.peak, int(atWork))
	}
	f.pressed = f.waiting >= 1
	if f.now%8 == 0 && f.fresh.Count() > 0 {
		f.Controller, f.fresh = f.Step(f.fresh, f.now, int(f.ceiling)), Samples{}
	}
}

func (f *fleet) end(q *query, timedOut bool) {
	took := time.Duration((float64(f.now) - q.began - 0.5) * float64(time.Millisecond))
	load := Sample{Took: took, Pressed: f.pressed, Failed: q.err || timedOut, TimedOut: timedOut}
	q.freeAt = float64(f.now) + float64(f.Rest(load).Milliseconds())
	if !load.Failed {
		f.done++
	}
	if f.Counts(f.now) {
		f.fresh.Record(load)
	}
}

// costs are kinds of query, each with an average of 50 ms.
var costs = map[string]func(*rand.Rand) float64{
	"even":          func(*rand.Rand) float64 { return 50 },
	"exponential":   func(r *rand.Rand) float64 { return 50 * r.ExpFloat64() },
	"long tail":     func(r *rand.Rand) float64 { return 50 * math.Exp(r.NormFloat64()-0.5) },
	"mostly cheap":  func(r *rand.Rand) float64 { return []float64{5, 455}[r.IntN(10)/9] },
	"half are free": func(r *rand.Rand) float64 { return []float64{0, 100}[r.IntN(2)] },
	"two kinds":     func(r *rand.Rand) float64 { return []float64{5, 95}[r.IntN(2)] },
}

// figure is something that a scenario measures, and the most that it may be with even costs,
// and in four seeds of five with the others.
type figure struct {
	what              string
	got, even, uneven float64
}

func TestTheLimitFindsTheLevelOfAnOrigin(t *testing.T) {
	flush := func(cores float64, quiet time.Duration, errorRate float64) func(*fleet) []figure {
		return func(f *fleet) []figure {
			f.cores, f.connections, f.errorRate = cores, 4*cores, errorRate
			f.run(quiet, cores*20/8)
			took := f.flush(cores * 60) // 3 s of work
			return []figure{{"seconds", took, 3.6, 5.8}, {"queries a core", float64(f.peak) / cores, 2.8, 3.3}, {"refusals", float64(f.refused), 0, 0}}
		}
	}
	for name, scenario := range map[string]func(*fleet) []figure{
		"a flush on 4 cores":          flush(4, 3*time.Second, 0),
		"a flush on 96":               flush(96, 3*time.Second, 0),
		"a new fleet on 8":            flush(8, 0, 0),
		"a new fleet on 96":           flush(96, 0, 0),
		"a fifth of all queries fail": flush(32, 3*time.Second, 0.2),
		"a lasting overload": func(f *fleet) []figure {
			f.cores = 32
			f.run(30*time.Second, 1280)
			return []figure{{"queries a core", float64(f.peak) / 32, 2.8, 3}, {"share of the origin unused", 1 - float64(f.done)/(30*640), 0.1, 0.2}}
		},
		"64 cores become 8, and 64 again": func(f *fleet) []figure {
			f.cores, f.ceiling = 64, 64
			f.run(3*time.Second, 800)
			f.cores = 8
			f.run(3*time.Second, 300)
			f.peak = 0
			f.run(2*time.Second, 300)
			peak := f.peak
			f.cores = 64
			f.flush(0)
			return []figure{{"queries at once", float64(peak), 24, 24}, {"seconds", f.flush(3840), 3.5, 4}}
		},
		"an origin that is far away": func(f *fleet) []figure {
			f.distance = 200
			return []figure{{"seconds for 4,000 loads", f.flush(4000), 4, 5}}
		},
		"one that moves away": func(f *fleet) []figure {
			f.run(5*time.Second, 500)
			f.distance = 300
			f.run(10*time.Second, 500)
			return []figure{{"loads that still wait", f.waiting, 10, 10}}
		},
		"one that is quick until it refuses": func(f *fleet) []figure {
			f.connections = 40
			f.run(3*time.Second, 100)
			return []figure{{"seconds", f.flush(2400), 4.5, 6}, {"refusals of 2,400", float64(f.refused), 80, 200}}
		},
		"one that was down": func(f *fleet) []figure {
			f.cores = 16
			f.run(3*time.Second, 150)
			f.errorRate = 1
			f.run(3*time.Second, 150)
			waiting := f.waiting
			f.errorRate = 0
			return []figure{{"loads that waited to fail", waiting, 1, 1}, {"seconds", f.flush(960), 3.6, 6.5}}
		},
		"one that hangs": func(f *fleet) []figure {
			f.cores, f.timeout = 64, 1000
			f.run(3*time.Second, 800)
			f.cores = 0.001
			f.run(20*time.Second, 800)
			return []figure{{"the limit", f.Limit, least, least}}
		},
	} {
		for kind, cost := range costs {
			t.Run(name+"/"+kind, func(t *testing.T) {
				const seeds = 10
				over := map[string]int{}
				for seed := range uint64(seeds) {
					for _, x := range scenario(newFleet(origin{cores: 1e5, connections: 1e6, cost: cost}, seed)) {
						if x.got > x.uneven || kind == "even" && x.got > x.even {
							t.Logf("seed %d: %s: %.2f", seed, x.what, x.got)
							over[x.what]++
						}
					}
				}
				for what, n := range over {
					if n > seeds/5 {
						t.Errorf("%s: too many in %d seeds", what, n)
					}
				}
			})
		}
	}
}
