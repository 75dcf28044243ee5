package versions

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// A loader may name a tag only after it has read its data, so the version that
// it then finds proves nothing:
//
//  1. A loader reads product 7.
//  2. Someone changes the product and deletes its tag.
//  3. The loader adds the tag. A new version is made, and vouches for old data.
//
// So DeleteTag first appends its tags to a log, and such a load looks through
// what was appended while it ran. The end of the log is the id of a version,
// which each record counts up; a record has a key of its own. Whatever is
// missing counts as a deletion of every tag.

const (
	recordLife = 10 * time.Minute
	maxRecords = 4096 // that a load looks through
	// maxRivals is how many other records one may find in its way. A process that has written one
	// comes back with the next, so this is several for each of 64 processes.
	maxRivals = 256
)

// logRecord is the calls of one process that share a place in the log. The whole fleet
// can append about once in a round trip, so those that come meanwhile go together.
type logRecord struct {
	data []byte // a random number, and the hashes of the tags
	done chan struct{}
	err  error // read it once done is closed
}

// LogDeletion is the first half of DeleteTag.
func (t *Tracker) LogDeletion(ctx context.Context, tags []string) error {
	r := t.joinRecord(tags)
	if r == nil {
		return t.link.Workers.Context().Err()
	}
	if t.link.Clock.Wait(host.Forever, r.done, ctx.Done()) != host.Ready {
		return ctx.Err()
	}
	return r.err
}

// joinRecord adds tags to the next record, or returns nil if the client has closed.
func (t *Tracker) joinRecord(tags []string) *logRecord {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.logging && !t.link.Workers.Go(t.writeRecords) {
		return nil
	}
	t.logging = true
	if t.record == nil {
		t.record = &logRecord{data: binary.BigEndian.AppendUint64(nil, t.link.Clock.ID()), done: make(chan struct{})}
	}
	for _, tag := range tags {
		t.record.data = binary.BigEndian.AppendUint64(t.record.data, entry.Hash(tag))
	}
	return t.record
}

func (t *Tracker) writeRecords() {
	ctx := t.link.Workers.Context()
	port := t.link.Impatient()
	for r := t.takeRecord(); r != nil; r = t.takeRecord() {
		appended, err := appendRecord(ctx, port, r.data)
		switch {
		case appended:
		case ctx.Err() != nil: // the client has closed, and its calls fail
			err = ctx.Err()
		default:
			// The store is full, or others keep getting ahead. Ending the log says as much.
			err = port.Write(ctx, []entry.Write{{Op: entry.Remove, Key: port.Keys.Deletions, Force: true}})[0].Err
		}
		r.err = err
		close(r.done)
	}
}

// takeRecord closes the next record to more calls. That has to come before the end
// of the log is read, or a call's tags could be put before a load that it must void.
func (t *Tracker) takeRecord() *logRecord {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.record
	t.record = nil
	t.logging = r != nil
	return r
}

func appendRecord(ctx context.Context, port link.Port, data []byte) (appended bool, err error) {
	key := port.Keys.Deletions
	current := port.Write(ctx, []entry.Write{{Op: entry.Patch, Key: key, Force: true}})[0] // unlike Get, never from a replica
	end := entry.ParseVersion(current.Data).ID
	if end == 0 {
		return true, current.Err // no load has seen a log, or it will find it gone
	}

	for tries := 0; !appended; tries++ {
		end++
		reply := port.Write(ctx, []entry.Write{{Op: entry.Put, Key: port.Keys.Deletion(end), Value: data, TTL: recordLife}})[0]
		if reply.Err != nil || tries == maxRivals {
			return false, nil
		}
		appended = bytes.Equal(reply.Data, entry.HeadOf(data))
	}

	return port.Edit(ctx, 1, func(int) []byte { return current.Data }, func(_ int, head []byte) (entry.Write, bool) {
		v := entry.ParseVersion(head)
		behind := v.ID != 0 && end-v.ID-1 < maxRecords
		v.ID = end
		return entry.Write{Op: entry.Patch, Key: key, Value: v.Encode()}, behind
	})[0].Err == nil, nil
}

// DeletedSince returns a test of whether one of some tags may have been deleted
// since s was read. Pin those tags first: a deletion that is logged after this
// then removes the versions that were pinned.
func (s *Set) DeletedSince(ctx context.Context, port link.Port) func(tags []string) bool {
	anyTag := func(tags []string) bool { return len(tags) > 0 }
	from := entry.ParseVersion(s.deletions.Data).ID
	to := entry.ParseVersion(port.Get(ctx, []string{port.Keys.Deletions})[0].Data).ID
	if from == 0 || to == 0 || to-from > maxRecords {
		return anyTag
	}
	keys := make([]string, to-from)
	for i := range keys {
		keys[i] = port.Keys.Deletion(from + 1 + uint64(i))
	}
	deleted := map[uint64]bool{}
	for _, reply := range port.Get(ctx, keys) {
		if len(reply.Data) < 8 || len(reply.Data)%8 != 0 {
			return anyTag
		}
		for hash := range slices.Chunk(reply.Data[8:], 8) {
			deleted[binary.BigEndian.Uint64(hash)] = true
		}
	}
	return func(tags []string) bool {
		return slices.ContainsFunc(tags, func(tag string) bool { return deleted[entry.Hash(tag)] })
	}
}
