package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// steps is how many parts a timeline has.
const steps = 45

// avalancheTime is how much of the avalanche is drawn.
const avalancheTime = 2700 * time.Millisecond

// comparison is the demo's result.
type comparison struct {
	Duration span          `json:"duration_ms"`
	Runs     []measurement `json:"runs"`
}

type measurement struct {
	Name     string  `json:"name"`
	Cold     tally   `json:"cold_key"`
	Steady   tally   `json:"steady"`
	Timeline []tally `json:"timeline"` // of the steady traffic, in equal parts

	Avalanche         tally   `json:"avalanche"`
	AvalancheTimeline []tally `json:"avalanche_timeline"`
}

type tally struct {
	Requests    int  `json:"requests"`
	OriginCalls int  `json:"origin_calls"`
	Slow        int  `json:"slow_requests"`
	P99         span `json:"p99_ms"`
	Failed      int  `json:"failed_requests"`
	AtOnce      int  `json:"origin_calls_at_once"` // the most that ran, waited or were refused
}

// record is what happened from start on.
type record struct {
	start    time.Time
	queries  []query
	requests []request
}

func (r record) tally() tally {
	t := tally{Requests: len(r.requests), OriginCalls: len(r.queries)}
	for _, q := range r.queries {
		t.AtOnce = max(t.AtOnce, q.pressure)
	}
	var times []time.Duration
	for _, req := range r.requests {
		if req.failed {
			t.Failed++
		}
		times = append(times, req.took)
		if req.took > slowAfter {
			t.Slow++
		}
	}
	slices.Sort(times)
	if len(times) > 0 {
		t.P99 = span(times[(len(times)*99+99)/100-1])
	}
	return t
}

func (r record) timeline(duration time.Duration) []tally {
	var parts [steps]record
	part := func(at time.Time) *record { return &parts[min(max(at.Sub(r.start)*steps/duration, 0), steps-1)] }
	for _, q := range r.queries {
		part(q.sent).queries = append(part(q.sent).queries, q)
	}
	for _, req := range r.requests {
		part(req.sent).requests = append(part(req.sent).requests, req)
	}
	tallies := make([]tally, steps)
	for i := range parts {
		tallies[i] = parts[i].tally()
		tallies[i].AtOnce = max(tallies[i].AtOnce, r.underWay(r.start.Add(duration*time.Duration(i)/steps)))
	}
	return tallies
}

// underWay counts the queries that ran or waited at a moment.
func (r record) underWay(at time.Time) (n int) {
	for _, q := range r.queries {
		if !q.sent.After(at) && q.ended.After(at) {
			n++
		}
	}
	return n
}

// series is one quantity on a timeline.
type series struct {
	label, unit string
	of          func(tally) float64
}

var (
	originCalls  = series{"origin calls", "", func(t tally) float64 { return float64(t.OriginCalls) }}
	slowRequests = series{"slow requests", "", func(t tally) float64 { return float64(t.Slow) }}
	p99          = series{"p99", " ms", func(t tally) float64 { return time.Duration(t.P99).Seconds() * 1000 }}
	atOnce       = series{"most origin calls at once", "", func(t tally) float64 { return float64(t.AtOnce) }}
)

func (s series) peak(runs ...measurement) (peak float64) {
	for _, m := range runs {
		for _, t := range m.Timeline {
			peak = max(peak, s.of(t))
		}
	}
	return peak
}

func setting() string {
	return fmt.Sprintf("%d web servers, %d requests a second for %d keys that expire after %v, and an origin with %d connections that takes %v",
		webServers, requestRate, hotKeys, maxAge, poolSize, queryTime)
}

func avalancheSetting() string {
	return fmt.Sprintf("For the %d cold keys, the origin refuses more than %d calls at once. straws is not told that: it has AdaptLoads", coldKeys, poolSize+maxWaiting)
}

// avalanche returns c with the avalanche in the place of the steady traffic.
func (c comparison) avalanche() comparison {
	c.Duration = span(avalancheTime)
	c.Runs = slices.Clone(c.Runs)
	for i := range c.Runs {
		c.Runs[i].Timeline = c.Runs[i].AvalancheTimeline
	}
	return c
}

func (c comparison) text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "\n%s.\nA request is slow after %v. With Cache, the one that wins a draw waits for its query.\n", strings.Replace(setting(), " and ", "\nand ", 1), slowAfter)
	bars := []rune(" ▁▂▃▄▅▆▇█")
	for _, m := range c.Runs {
		fmt.Fprintf(&b, "\n%-16s0s%*v\n", m.Name, steps, c.Duration)
		for _, s := range []series{originCalls, slowRequests, p99} {
			fmt.Fprintf(&b, "  %-14s|", s.label)
			for _, t := range m.Timeline {
				b.WriteRune(bars[int(math.Ceil(8*s.of(t)/max(s.peak(c.Runs...), 1)))])
			}
			fmt.Fprintf(&b, "| peak %.0f%s\n", s.peak(m), s.unit)
		}
	}
	rows := []string{"\t\trequests\torigin calls\tslow requests\tp99\tcalls at once\tfailed"}
	add := func(work, name string, t tally) {
		rows = append(rows, fmt.Sprintf("%s\t%s\t%d\t%d\t%d\t%v\t%d\t%d", work, name, t.Requests, t.OriginCalls, t.Slow, t.P99, t.AtOnce, t.Failed))
	}
	for _, m := range c.Runs {
		add("steady traffic", m.Name, m.Steady)
	}
	for _, m := range c.Runs {
		add("one cold key", m.Name, m.Cold)
	}
	for _, m := range c.Runs {
		add(fmt.Sprint(coldKeys, " cold keys"), m.Name, m.Avalanche)
	}
	return b.String() + "\n" + table(rows...) + "\n" + avalancheSetting() + ".\n"
}
