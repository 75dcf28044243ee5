package main

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// pageOf returns a library whose value is made of n parts, with a tag each if they are tagged.
// Meanwhile is called before each read.
func pageOf(title string, n int, tagged bool, meanwhile func(*straws.Client)) library {
	return library{title, func(s setup, rdb *redis.Client) reader {
		opts := straws.Options{Client: s.client(straws.Config{Store: straws.NewRedisStore(rdb)}), MaxAge: s.maxAge}
		load := func(ctx context.Context) (rig.Product, error) {
			for i := range n {
				part, key := opts, fmt.Sprint("product:", i)
				if tagged {
					part.Tags = []string{key}
				}
				if _, err := straws.Cache(ctx, title+key, rig.Returns(i), part); err != nil {
					return rig.Product{}, err
				}
			}
			return s.load(ctx)
		}
		return func(key string) (rig.Product, error) {
			meanwhile(opts.Client)
			return straws.Cache(ctx, key, load, opts)
		}
	}}
}

// parts times the hits on values that are made of others.
func (r *run) parts() {
	nothing := func(*straws.Client) {}
	race := func(libs ...library) []timing {
		var works []work
		for _, lib := range libs {
			works = append(works, work{r.setup(1), lib, 1, 1})
		}
		return r.race(works...)
	}
	libs := []library{
		pageOf("no parts", 0, false, nothing), pageOf("1,000 parts without tags", 1000, false, nothing),
		pageOf("100 parts with a tag each", 100, true, nothing), pageOf("1,000 parts with a tag each", 1000, true, nothing),
	}
	header("A hit on a value of", "Time a call", "Over one of no parts")
	timings := race(libs...)
	for i, t := range timings {
		row(libs[i].name, t.String(), t.over(timings[0]))
	}

	deleteATag := func(c *straws.Client) { r.must(c.DeleteTag(ctx, "of no part")) }
	timings = race(pageOf("alone", 0, false, deleteATag), pageOf("of parts", 1000, true, deleteATag), libs[0])
	after := timing{nanos: make([]float64, len(timings[0].nanos))}
	for i := range after.nanos {
		after.nanos[i] = timings[1].nanos[i] - timings[0].nanos[i] + timings[2].nanos[i]
	}
	row("the same, if each hit follows a DeleteTag", after.String(), after.over(timings[2]))
}

// loop has one request read 100 keys that are all due, one after another.
func (r *run) loop() {
	header("Library", "The loop takes", "Loads that it sets off")
	for _, lib := range []library{strawsLib, classLib} {
		s, loads := r.setup(1).slowed(time.Millisecond)
		s.minAge = 500 * time.Millisecond
		read := s.start(lib)
		pass := func() time.Duration {
			loads.Store(0)
			start := time.Now()
			for _, key := range lib.keys(100) {
				r.check(read(key))
			}
			return time.Since(start)
		}
		pass()
		time.Sleep(s.minAge)
		took := pass()
		time.Sleep(200 * time.Millisecond) // for those in the background
		row(lib.name, millis(took), fmt.Sprint(loads.Load()))
	}
}
