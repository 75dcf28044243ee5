package rig

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"
)

// ErrRefused is the error of a Database that has no connection left.
var ErrRefused = errors.New("too many connections")

// Database shares its cores among the queries that run. Each query beyond the cores
// wastes some of them.
type Database struct {
	mu                 sync.Mutex
	cores, connections int
	running            []query       // the next to end is first
	done               time.Duration // the work that a query which had always run would have had by the time at
	at                 time.Time
	timer              *time.Timer
	peak               int
}

type query struct {
	endsAt time.Duration // by Database.done
	ended  chan struct{}
}

func NewDatabase(cores, connections int) *Database {
	db := &Database{cores: cores, connections: connections}
	db.timer = time.AfterFunc(0, func() { db.change(func() {}) })
	return db
}

// Query takes this long if it has a core to itself.
func (db *Database) Query(work time.Duration) (err error) {
	q := query{ended: make(chan struct{})}
	db.change(func() {
		if len(db.running) >= db.connections {
			err = ErrRefused
			return
		}
		q.endsAt = db.done + work
		i, _ := slices.BinarySearchFunc(db.running, q, func(a, b query) int { return cmp.Compare(a.endsAt, b.endsAt) })
		db.running = slices.Insert(db.running, i, q)
		db.peak = max(db.peak, len(db.running))
	})
	if err == nil {
		<-q.ended
	}
	return err
}

func (db *Database) Resize(cores int) { db.change(func() { db.cores = cores }) }

// Peak returns the most queries at once since it was last called.
func (db *Database) Peak() (peak int) {
	db.change(func() {
		peak = db.peak
		db.peak = len(db.running)
	})
	return peak
}

// change brings the queries up to date, calls fn, and sets the timer for the next to end.
func (db *Database) change(fn func()) {
	db.mu.Lock()
	defer db.mu.Unlock()
	if len(db.running) > 0 {
		db.done += time.Duration(float64(time.Since(db.at)) / db.slowdown())
	}
	db.at = time.Now()
	for len(db.running) > 0 && db.running[0].endsAt <= db.done+time.Microsecond {
		close(db.running[0].ended)
		db.running = db.running[1:]
	}
	fn()
	if len(db.running) > 0 {
		db.timer.Reset(time.Duration(float64(db.running[0].endsAt-db.done) * db.slowdown()))
	}
}

func (db *Database) slowdown() float64 {
	over := max(float64(len(db.running))/float64(db.cores), 1)
	return over * (1 + 0.1*(over-1))
}
