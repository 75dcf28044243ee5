package strawstest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/drawstraws/straws"
)

// A scene has keys of its own, and brings together things that the mix seldom does.
// The scenes here are about freshness, those in batches.go about keys that share a load,
// those in requests.go about what belongs to one request, and those in truth.go about an origin
// that changes.

func (w *workload) scenes() []func() {
	return []func(){
		w.pageOfADeletedPart, w.pageOfAStalePart, w.pageOfAPrivatePart, w.previous, w.markedNewTag, w.otherTags, w.notFound,
		w.badRows, w.trees, w.neighbourQueues, w.longQueue, w.manyDue, w.graph, w.honestWriter, w.laggingReplica,
		w.winners, w.transactions, w.pageOfManyTags,
	}
}

func (w *workload) anyNode() *node { return w.node(w.rand.IntN(w.Size())) }

func (w *workload) newGuest() *node {
	n, _ := w.boot(w.Size(), w.sim.Config) // the same Config was accepted before
	n.guest = true
	return n
}

// calm returns a test of whether counts and times can be relied on, from now until it is called.
func (w *workload) calm() func() bool {
	since := time.Now().Add(-2 * time.Second)
	return func() bool { return w.harmless() && w.lastReset.Before(since) }
}

// trips returns the time that n round trips take at most.
func (w *workload) trips(n int) time.Duration { return time.Duration(2*n) * w.sim.Faults.Latency }

// together runs fn(0) to fn(n-1), each after a random pause below spread, and waits for them.
func (w *workload) together(n int, spread time.Duration, fn func(i int)) {
	done := make([]chan struct{}, n)
	for i := range done {
		done[i] = make(chan struct{})
		w.Go(func() {
			defer close(done[i])
			w.Sleep(w.upTo(spread))
			fn(i)
		})
	}
	for _, ch := range done {
		w.host.Wait(time.Hour, ch, nil)
	}
}

// get reads key and checks the result. If it comes to a load, finish may change the
// value. It returns the origin of what was served, or nil.
func (w *workload) get(ctx context.Context, c *call, key string, finish func(context.Context, *value) error) (*origin, error) {
	c.opts.MaxAge = cmp.Or(c.opts.MaxAge, 5*time.Minute)
	v, err := straws.Cache(context.WithValue(ctx, bypassKey{}, &c.bypassed), key, func(ctx context.Context) (value, error) {
		w.checkStart(c)
		v, made := w.newValue(key, c.opts.Tags)
		var err error
		if finish != nil {
			err = finish(ctx, &v)
		}
		w.origins[v.Origin].ended = time.Now()
		if made.private {
			made.owner = c
			straws.DontShare(ctx)
		}
		return v, err
	}, c.opts)
	w.checkError(c, err)
	if err != nil {
		return nil, err
	}
	w.checkValue(c, key, v)
	return w.origins[v.Origin], nil
}

// page reads a page that is made of one part, whose load ends in finish.
func (w *workload) page(n *node, key, name string, opts, part straws.Options, finish func(context.Context, *value) error) *origin {
	c := w.begin(n, opts)
	made, _ := w.get(context.Background(), c, key+":page", func(ctx context.Context, v *value) (err error) {
		inner := w.begin(n, part)
		page := w.origins[v.Origin]
		inner.stale = []string{name + ":part"} // if it has a StaleIfError
		if page.part, err = w.get(ctx, inner, name+":part", finish); err == nil && page.part.owner != nil {
			page.owner = c
		}
		if inner.bypassed {
			page.blind = n
		}
		w.Sleep(w.upTo(200 * time.Millisecond))
		return err
	})
	return made
}

// pageOfADeletedPart has pages begin to load in the middle of a DeleteTag of their
// part. The writer is far from the store, and one reader is near it and gets no hints.
func (w *workload) pageOfADeletedPart() {
	page := straws.Options{Timeout: loadTimeout}
	part := straws.Options{Tags: []string{"deleted"}}
	writer := w.newGuest()
	reader := w.newGuest()
	defer reader.client.Close()
	writer.latency = 100 * time.Millisecond
	reader.latency = time.Millisecond
	_, _ = w.get(context.Background(), w.begin(w.anyNode(), part), "deleted:part", nil) // get has checked it
	w.Go(func() {
		defer func() { writer.leaving = true; _ = writer.client.Close() }()
		c := w.begin(writer, part)
		w.invalidated(c, "DeleteTag", "deleted", writer.client.DeleteTag(c.context(), "deleted"))
	})
	for _, node := range []func() *node{func() *node { return reader }, w.anyNode} {
		w.together(8, 500*time.Millisecond, func(i int) { w.page(node(), fmt.Sprint("deleted", i), "deleted", page, part, nil) })
	}
}

// pageOfManyTags reads a page whose hits do not read its tags, before, during and after their deletion.
func (w *workload) pageOfManyTags() {
	tags := make([]string, 101)
	for i := range tags {
		tags[i] = fmt.Sprint("many:", i)
	}
	reader := w.anyNode()
	read := func(int) {
		_, _ = w.get(context.Background(), w.begin(reader, straws.Options{Timeout: loadTimeout}), "many", func(ctx context.Context, v *value) error {
			w.origins[v.Origin].tags = tags
			return straws.AddTags(ctx, tags...)
		})
	}
	read(0)
	w.Go(func() { w.together(8, w.trips(10)+time.Millisecond, read) })
	c, tag := w.begin(w.anyNode(), straws.Options{}), tags[w.rand.IntN(len(tags))]
	w.invalidated(c, "DeleteTag", tag, c.opts.Client.DeleteTag(c.context(), tag))
	read(0)
}

// pageOfAStalePart makes a page while its part's origin fails. It must soon be made again.
func (w *workload) pageOfAStalePart() {
	calm := w.calm()
	page := straws.Options{Timeout: loadTimeout}
	part := straws.Options{MaxAge: time.Second, StaleIfError: time.Minute}
	old, _ := w.get(context.Background(), w.begin(w.anyNode(), part), "stale:part", nil)
	w.Sleep(2 * time.Second)
	last := w.page(w.anyNode(), "stale", "stale", page, part, func(context.Context, *value) error { return errOrigin })
	for range 3 {
		w.Sleep(time.Second + w.trips(20))
		last = w.page(w.anyNode(), "stale", "stale", page, part, nil)
	}
	if calm() && last.part == old {
		w.record.violate("a page still has a part that stood in once")
	}
}

// pageOfAPrivatePart makes pages of a part that is for one caller, or not to be stored.
func (w *workload) pageOfAPrivatePart() {
	opts := straws.Options{Timeout: loadTimeout}
	private := w.chance(0.5)
	began := 0
	read := func(int) {
		n := w.anyNode()
		made := w.page(n, "private", "private", opts, straws.Options{}, func(ctx context.Context, v *value) error {
			w.origins[v.Origin].private = private
			if !private {
				straws.DontStore(ctx)
			}
			return nil
		})
		if made != nil && made.began < began {
			w.record.violate("a page was stored with a part that was not to be")
		}
	}
	w.together(3, w.trips(4), read)
	w.Sleep(2 * loadTimeout) // until no load is left to share
	began = w.next()
	read(0)
}

// previous deletes a key while loaders that reuse its previous value take its ticket.
func (w *workload) previous() {
	opts := straws.Options{MaxAge: time.Second, Timeout: loadTimeout}
	reuse := func(ctx context.Context, v *value) error {
		if old, ok := straws.Previous[value](ctx); ok {
			*v = old
		}
		return w.sleep(ctx, w.upTo(100*time.Millisecond))
	}
	reader := w.newGuest()
	defer reader.client.Close()
	reader.latency = max(w.sim.Faults.Latency, 5*time.Millisecond)
	for range 4 {
		_, _ = w.get(context.Background(), w.begin(reader, opts), "previous", reuse) // get has checked it
		w.Sleep(2 * time.Second)
		w.together(12, 4*reader.latency, func(i int) {
			if i > 0 {
				_, _ = w.get(context.Background(), w.begin(reader, opts), "previous", reuse)
				return
			}
			w.removeAtOnce("previous", "")
		})
	}
}

// markedNewTag marks a tag that has no version yet, and that a running loader then adds.
func (w *workload) markedNewTag() {
	calm := w.calm()
	opts := straws.Options{Timeout: loadTimeout}
	read := func(first func()) *origin {
		made, _ := w.get(context.Background(), w.begin(w.anyNode(), opts), "marked", func(ctx context.Context, _ *value) error {
			first()
			_ = straws.AddTags(ctx, "marked") // it is too late only after a fault
			return nil
		})
		return made
	}
	old := read(func() {
		w.Sleep(w.trips(2))
		_ = w.anyNode().client.MarkTagStale(context.Background(), "marked") // it works in a calm run
	})
	for range 3 { // a node may be at its MaxRefreshes
		read(func() {})
		w.Sleep(time.Second + w.trips(20))
	}
	if read(func() {}) == old && calm() {
		w.record.violate("a value was not refreshed after its tag was marked")
	}
}

// otherTags deletes tags while a list with many others loads. It is stored all the same.
func (w *workload) otherTags() {
	calm := w.calm()
	n := w.anyNode()
	loads := 0
	names := func(prefix string) (all []string) {
		for i := range 64 {
			all = append(all, fmt.Sprint(prefix, i))
		}
		return all
	}
	for range 2 {
		_, _ = w.get(context.Background(), w.begin(n, straws.Options{}), "list", func(ctx context.Context, _ *value) error {
			loads++
			_ = n.client.DeleteTag(ctx, names("order:")...) // it works in a calm run
			_ = straws.AddTags(ctx, names("product:")...)
			return nil
		})
	}
	if loads > 1 && calm() {
		w.record.violate("the deletion of other tags kept a list out of the store")
	}
}

// notFound remembers that a key has no value, in a local copy too, until it is deleted.
func (w *workload) notFound() {
	calm := w.calm()
	n := w.anyNode()
	exists := false
	read := func() (source straws.Source, err error) {
		ctx := straws.WithReport(context.Background(), func(r straws.Report) { source = r.Source })
		_, err = w.get(ctx, w.begin(n, straws.Options{NotFoundAge: time.Minute, Local: time.Minute}), "absent", func(context.Context, *value) error {
			if !exists {
				return straws.ErrNotFound
			}
			return nil
		})
		return source, err
	}
	var sources []straws.Source
	for range 8 {
		source, _ := read()
		sources = append(sources, source)
		w.Sleep(50*time.Millisecond + w.trips(1))
	}
	if !slices.Contains(sources, straws.FromLocal) && calm() && w.sim.Faults.LostHintRate == 0 {
		w.record.violate(`no local copy was made of a "not found"`)
	}
	exists = true
	_ = n.client.Delete(context.Background(), "absent") // its own process obeys it either way
	if _, err := read(); errors.Is(err, straws.ErrNotFound) {
		w.record.violate(`a "not found" has outlived a Delete`)
	}
}

// visit has one more node take part in the mix, and shut down in the middle of its calls.
func (w *workload) visit() {
	w.Sleep(w.upTo(6 * time.Second))
	n := w.newGuest()
	var shutDown error
	var cutOff bool
	w.together(12, 50*time.Millisecond+w.trips(8), func(i int) {
		switch c, early := w.begin(n, straws.Options{}), !n.leaving; {
		case i == 0:
			ctx, cancel := context.WithTimeout(context.Background(), w.upTo(time.Second))
			defer cancel()
			n.leaving = true
			shutDown = n.client.Shutdown(ctx)
		case i < 4:
			key := w.classes[i].keys[0]
			err := n.client.Delete(c.context(), key)
			w.invalidated(c, "Delete", key, err)
			cutOff = cutOff || early && errors.Is(err, straws.ErrClosed)
		default:
			w.step(n)
		}
	})
	if cutOff && shutDown == nil {
		w.record.violate("Shutdown returned nil, and did not wait for a Delete")
	}
	if left := n.client.Stats().Backlog; left > 0 {
		w.record.violate("a closed client has %d invalidations in its backlog, and has not counted them", left)
	}
}
