package driver

import (
	"context"
	"time"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// Job is what the flights that one call starts go by. It does not change.
type Job struct {
	rules.Terms
	Work       Work
	Port       link.Port
	Name       string
	Foreground bool
	MaxBatch   int    // zero for no limit
	Class      *Group // if its flights share batches with those of other calls
	own        Group
	call       limit.Call
}

// Group is the calls whose flights may share a batch, which waits this long for more.
type Group struct{ Wait time.Duration }

// Work is the part of a job that needs the user's types, options and hooks. A batch
// calls it on its own goroutine, and without the lock.
type Work interface {
	// Read looks the flights' keys up.
	Read(ctx context.Context, flights []*Flight) []Snapshot
	// Load returns the loader of flights, which signals wake when it has news.
	Load(flights []*Flight, run *Run, gathered bool, wake chan struct{}) Loader
	// Stamp returns the stamps for the flights' results, whose load began under pinned.
	Stamp(ctx context.Context, flights []*Flight, pinned *versions.Set) []uint64
	// Replaced is told that f has changed its key, under versions from asOf. It
	// returns Flight.CopyAsOf.
	Replaced(f *Flight, asOf host.Moment) host.Moment
	// LeaderLeft returns rules.Facts.LeaderLeft.
	LeaderLeft() bool
	// Overloaded returns the error for a load that is shed.
	Overloaded() error
	// Note counts what has happened.
	Note(ctx context.Context, n Note)
}

// Loader runs the user's loader for some flights, and gives their permit back.
type Loader interface {
	// Advance never blocks. It passes on the results that have come, and returns the
	// uptime by which to call it again, or false after the last.
	Advance(ctx context.Context, loaded func(*Flight, *rules.Result)) (time.Duration, bool)
}

// Note is some things to count. The other fields are for those of a whole load.
type Note struct {
	Notes   rules.Notes
	Keys    int
	Waited  time.Duration
	Err     error
	Refresh bool
}

// The notes of a whole load.
const (
	LoadQueued = rules.NotStored << (1 + iota)
	LoadDequeued
	LoadShed
	Skipped // a refresh, for MaxRefreshes
	LoadVoid
)
