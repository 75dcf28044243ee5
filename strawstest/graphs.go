package strawstest

import (
	"context"
	"fmt"
	"time"

	"github.com/drawstraws/straws"
)

// graph is keys whose loaders need each other's values, though never in a circle.
type graph struct {
	*workload
	calm    func() bool
	classes []func(*node) *straws.Class[int, string]
	limited []bool
	atWork  []int // for each class, its loaders that are not waiting for the cache

	classOf []int
	needs   [][]int // for each key, some that come after it
	via     []*node // for each key, the client that loaders ask for it; nil for their own
}

// graph asks for the keys of a random graph, whose classes have a MaxLoads of 1 or
// none, and load in batches or not. Every call gets its value.
func (w *workload) graph() {
	const keys = 12
	g := &graph{workload: w, calm: w.calm(), needs: make([][]int, keys), via: make([]*node, keys)}
	for class := range 1 + w.rand.IntN(3) {
		g.addClass(class)
	}
	for key := range keys {
		g.classOf = append(g.classOf, w.rand.IntN(len(g.classes)))
		for later := key + 1; later < keys; later++ {
			if w.chance(0.15) {
				g.needs[key] = append(g.needs[key], later)
			}
		}
		if w.chance(0.1) {
			g.via[key] = w.anyNode()
		}
	}
	w.together(2*keys, 50*time.Millisecond, func(i int) {
		key := i % keys
		got, err := g.classes[g.classOf[key]](w.anyNode()).Get(context.Background(), key)
		if want := g.value(key); err == nil && got != want || err != nil && g.calm() && w.trips(1) <= 20*time.Millisecond {
			w.record.violate("the key %s of a graph is %q, %v", want, got, err)
		}
	})
}

func (g *graph) addClass(class int) {
	limited := g.chance(0.8)
	batched := g.chance(0.5)
	gathers := g.chance(0.5)
	g.limited = append(g.limited, limited)
	g.atWork = append(g.atWork, 0)
	g.classes = append(g.classes, classes(g.workload, func(n *node) (cfg straws.ClassConfig[int, string]) {
		cfg.Options.Name = fmt.Sprint("graph", class)
		cfg.LoadMany = func(ctx context.Context, keys []int) (map[int]string, error) { return g.load(ctx, n, class, keys) }
		if limited {
			cfg.Options.MaxLoads = 1
		}
		if !batched {
			cfg.MaxBatch = 1
		} else if gathers {
			cfg.BatchWait = 5 * time.Millisecond
		}
		return cfg
	}))
}

func (g *graph) load(ctx context.Context, n *node, class int, keys []int) (map[int]string, error) {
	values := map[int]string{}
	for _, key := range keys {
		var parts []string
		for _, needed := range g.needs[key] {
			g.work(class)
			client := n
			if g.via[needed] != nil {
				client = g.via[needed]
			}
			part, err := g.classes[g.classOf[needed]](client).Get(ctx, needed)
			if err != nil {
				return nil, err
			}
			parts = append(parts, part)
		}
		values[key] = fmt.Sprint(key, parts)
	}
	g.work(class)
	return values, nil
}

// work is a query by a loader of class.
func (g *graph) work(class int) {
	g.atWork[class]++
	if g.atWork[class] > 1 && g.limited[class] && g.calm() {
		g.record.violate("%d loaders of a graph's class are at work, with a MaxLoads of 1", g.atWork[class])
	}
	g.Sleep(g.upTo(10 * time.Millisecond))
	g.atWork[class]--
}

func (g *graph) value(key int) string {
	var parts []string
	for _, needed := range g.needs[key] {
		parts = append(parts, g.value(needed))
	}
	return fmt.Sprint(key, parts)
}
