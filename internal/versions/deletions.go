package versions

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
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
// which each deletion counts up; each record has a key of its own. Whatever is
// missing counts as a deletion of every tag.

const (
	recordLife = 10 * time.Minute
	maxRecords = 4096 // that a load looks through
)

// LogDeletion is the first half of DeleteTag.
func LogDeletion(ctx context.Context, port link.Port, tags []string) error {
	if appended, err := appendRecord(ctx, port, tags); appended || err != nil {
		return err
	}
	// The store is full, or others keep getting ahead. Ending the log says as much.
	return port.Write(ctx, []entry.Write{{Op: entry.Remove, Key: port.Keys.Deletions, Force: true}})[0].Err
}

func appendRecord(ctx context.Context, port link.Port, tags []string) (appended bool, err error) {
	key := port.Keys.Deletions
	current := port.Write(ctx, []entry.Write{{Op: entry.Patch, Key: key, Force: true}})[0] // unlike Get, never from a replica
	end := entry.ParseVersion(current.Data).ID
	if end == 0 {
		return true, current.Err // no load has seen a log, or it will find it gone
	}

	record := binary.BigEndian.AppendUint64(nil, port.Clock.ID())
	for _, tag := range tags {
		record = binary.BigEndian.AppendUint64(record, entry.Hash(tag))
	}
	for tries := 0; !appended; tries++ {
		end++
		reply := port.Write(ctx, []entry.Write{{Op: entry.Put, Key: port.Keys.Deletion(end), Value: record, TTL: recordLife}})[0]
		if reply.Err != nil || tries == 16 {
			return false, nil
		}
		appended = bytes.Equal(reply.Data, entry.HeadOf(record))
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
	for _, record := range port.Get(ctx, keys) {
		if len(record.Data) < 8 || len(record.Data)%8 != 0 {
			return anyTag
		}
		for hash := range slices.Chunk(record.Data[8:], 8) {
			deleted[binary.BigEndian.Uint64(hash)] = true
		}
	}
	return func(tags []string) bool {
		return slices.ContainsFunc(tags, func(tag string) bool { return deleted[entry.Hash(tag)] })
	}
}
