package strawstest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/drawstraws/straws"
)

// classes returns a class for each node, and makes it when it is first asked for.
func classes[K comparable](w *workload, config func(n *node) straws.ClassConfig[K, string]) func(*node) *straws.Class[K, string] {
	made := map[*node]*straws.Class[K, string]{}
	return func(n *node) *straws.Class[K, string] {
		if made[n] == nil {
			cfg := config(n)
			cfg.Options.Client = n.client
			var err error
			if made[n], err = straws.NewClass(cfg); err != nil {
				w.record.violate("%v", err)
			}
		}
		return made[n]
	}
}

// badRows gathers the calls of several processes into batches, in which one row is
// missing, corrupt or spelt differently. Each key gets what it would have got alone.
func (w *workload) badRows() {
	odd := []string{"missing", "corrupt", "Capital"}[w.rand.IntN(3)]
	partial := odd == "corrupt" && w.chance(0.5)
	load := func(_ context.Context, name string) (string, error) {
		return strings.ToLower(name), map[string]error{"missing": straws.ErrNotFound, "corrupt": errOrigin}[name]
	}
	rows := classes(w, func(*node) straws.ClassConfig[string, string] {
		return straws.ClassConfig[string, string]{
			Options: straws.Options{Name: "row", NotFoundAge: time.Minute, Timeout: loadTimeout}, BatchWait: 30*time.Millisecond + w.trips(2), Load: load,
			LoadMany: func(ctx context.Context, names []string) (found map[string]string, failure error) {
				w.Sleep(w.upTo(50 * time.Millisecond))
				found = map[string]string{}
				for _, name := range names {
					if row, err := load(ctx, name); err == nil {
						found[row] = row
					} else if failure = err; !partial {
						return nil, err
					}
				}
				return found, failure
			},
		}
	})
	calm := w.calm()
	names := []string{odd, "a", "b", "c", "d", "e", "f"}
	w.together(3*len(names), 30*time.Millisecond, func(i int) {
		n := w.node(i % 2 % w.Size())
		name := names[i%len(names)]
		got, err := rows(n).Get(context.Background(), name)
		want, wantErr := load(context.Background(), name)
		wrong := err == nil && got != want || errors.Is(err, straws.ErrNotFound) && name != "missing"
		if wrong || !errors.Is(err, wantErr) && calm() {
			w.record.violate("row %q, in a batch with %q, is %q, %v", name, odd, got, err)
		}
	})
}

// trees loads paths, each of which needs its parent's and a name from another class.
// Parents and children land in the same batches, and in batches that wait for each other.
func (w *workload) trees() {
	names := classes(w, func(*node) straws.ClassConfig[int, string] {
		return straws.ClassConfig[int, string]{
			Options: straws.Options{Name: "name"}, BatchWait: 5 * time.Millisecond,
			LoadMany: func(_ context.Context, ids []int) (map[int]string, error) {
				found := map[int]string{}
				for _, id := range ids {
					found[id] = fmt.Sprint("/", id)
				}
				return found, nil
			},
		}
	})
	var paths func(*node) *straws.Class[int, string]
	paths = classes(w, func(n *node) straws.ClassConfig[int, string] {
		return straws.ClassConfig[int, string]{
			Options: straws.Options{Name: "path"}, BatchWait: 20*time.Millisecond + w.trips(2),
			LoadMany: func(ctx context.Context, ids []int) (map[int]string, error) {
				found, err := names(n).GetMany(ctx, ids)
				for _, id := range ids {
					if id > 1 && err == nil {
						var parent string
						parent, err = paths(n).Get(ctx, id/2)
						found[id] = parent + found[id]
					}
				}
				return found, err
			},
		}
	})
	w.together(7, 30*time.Millisecond, func(i int) {
		want := ""
		for id := i + 1; id > 0; id /= 2 {
			want = fmt.Sprint("/", id, want)
		}
		began := time.Now()
		got, err := paths(w.node(w.rand.IntN(2)%w.Size())).Get(context.Background(), i+1)
		if err == nil && got != want || w.harmless() && (err != nil || time.Since(began) > 3*time.Second+w.trips(100)) {
			w.record.violate("the path %s is %q, %v, after %v", want, got, err, time.Since(began))
		}
	})
}

// neighbourQueues has a call queue for one key while another process loads its other.
// Those who want only that one do not wait for the queue.
func (w *workload) neighbourQueues() {
	calm := w.calm()
	p := w.node(0)
	q := w.node(w.Size() - 1)
	limited := straws.Options{Client: p.client, Name: "neighbour", MaxLoads: 1}
	slow := func(d time.Duration) func(context.Context) (string, error) {
		return func(ctx context.Context) (string, error) { return "", w.sleep(ctx, d) }
	}
	step := 100*time.Millisecond + w.trips(12)
	w.together(4, 0, func(i int) {
		w.Sleep(time.Duration(i) * step)
		ctx := context.Background()
		began := time.Now()
		switch i {
		case 0:
			_, _ = straws.Cache(ctx, "neighbour:slow", slow(3*time.Second+6*step), limited) // it only takes the permit
		case 1:
			_, _ = straws.Cache(ctx, "neighbour:x", slow(2*step), straws.Options{Client: q.client})
		case 2:
			_, _ = straws.CacheMany(ctx, []string{"neighbour:x", "neighbour:y"}, func(context.Context, []string) (map[string]string, error) { return nil, nil }, limited)
		default:
			if _, err := straws.Cache(ctx, "neighbour:x", slow(0), limited); calm() && !w.sim.Config.AdaptLoads && (err != nil || time.Since(began) > 2*time.Second+step) {
				w.record.violate("a key waited %v for its neighbour's queue, and got %v", time.Since(began), err)
			}
		}
	})
}

// longQueue has every node queue for the same cold keys, for much longer than a load may take.
func (w *workload) longQueue() {
	calm := w.calm()
	loads := map[int]int{}
	nodes := min(w.Size(), 3)
	w.together(16*nodes, w.trips(1), func(i int) {
		opts := straws.Options{Client: w.Client(i % nodes), Name: "queue", MaxLoads: 2, Timeout: time.Second}
		_, _ = straws.Cache(context.Background(), fmt.Sprint("queue:", i/nodes), func(ctx context.Context) (string, error) {
			loads[i/nodes]++
			if loads[i/nodes] > 1 && calm() {
				w.record.violate("a cold key was loaded again after a long queue")
			}
			return "", w.sleep(ctx, 900*time.Millisecond)
		}, opts) // some are shed, which is no breach
	})
}

// manyDue has one call find more keys due than may be refreshed at once.
func (w *workload) manyDue() {
	n := w.anyNode()
	most := cmp.Or(w.sim.Config.MaxRefreshes, 64)
	class := classes(w, func(*node) straws.ClassConfig[int, string] {
		return straws.ClassConfig[int, string]{
			Options: straws.Options{Name: "due", MinAge: 100 * time.Millisecond, MaxAge: time.Minute},
			Load: func(ctx context.Context, _ int) (string, error) {
				if n.refreshes > most {
					w.record.violate("%d refreshes run at once, with a MaxRefreshes of %d", n.refreshes, most)
				}
				return "", w.sleep(ctx, 100*time.Millisecond+w.trips(4))
			},
		}
	})(n)
	values := map[int]string{}
	ids := make([]int, min(most, 64)+4)
	for id := range ids {
		values[id] = ""
		ids[id] = id
	}
	if class.SetMany(context.Background(), values) == nil {
		w.Sleep(200 * time.Millisecond)
		_, err := class.GetMany(context.Background(), ids)
		w.checkError(w.begin(n, straws.Options{}), err)
	}
}
