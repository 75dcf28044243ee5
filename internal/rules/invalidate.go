package rules

import "github.com/drawstraws/straws/internal/entry"

// These are the writes by which others change an entry under a flight's feet. Each
// is for the key at storeKey as long as it has head, and takes any ticket away.

// Delete returns the write of a Delete, or if mark is set of a MarkStale. Either
// leaves word of a load that was running.
func (s *Settings) Delete(storeKey string, head []byte, mark bool, now entry.Millis, id uint64) entry.Write {
	old, _ := entry.ParseHeader(storeKey, head)
	old, _ = old.Plausible(now, now+s.Horizon())
	switch {
	case mark && old.Kind != entry.KindNone:
		marked := old.Marked(id, now)
		return entry.Write{Op: entry.Patch, Key: storeKey, Value: marked.Head(storeKey)}
	case old.Tombstone() && now < old.LeaseEnd:
		return entry.Write{Op: entry.Patch, Key: storeKey} // left as it is, so that a claim can get a word in
	}
	return s.Removal(storeKey, &old, now, id)
}

// DeleteLoaded returns the write that repeats a Set. That is a Delete of all that loads
// have stored or may yet store. A value from a Set, which has no load time, stays.
func (s *Settings) DeleteLoaded(storeKey string, head []byte, now entry.Millis, id uint64) entry.Write {
	old, _ := entry.ParseHeader(storeKey, head)
	if old.Kind != entry.KindValue || old.LoadTime != 0 {
		return s.Delete(storeKey, head, false, now, id)
	}
	old, _ = old.Plausible(now, now+s.Horizon())
	kept := old.Disowned(id, now)
	return entry.Write{Op: entry.Patch, Key: storeKey, Value: kept.Head(storeKey)}
}

// Removal returns the write that does away with the entry whose header is old.
func (s *Settings) Removal(storeKey string, old *entry.Header, now entry.Millis, id uint64) entry.Write {
	if old.Crowded(false, now) {
		return s.Tombstone(storeKey, old, now, id)
	}
	return entry.Write{Op: entry.Remove, Key: storeKey}
}

// Tombstone returns the write that replaces old with a tombstone.
func (s *Settings) Tombstone(storeKey string, old *entry.Header, now entry.Millis, id uint64) entry.Write {
	tombstone := entry.Entry{Header: old.Voided(id)}
	ttl := max(old.LeaseEnd-now, 0).Duration() + s.Lease
	return entry.Write{Op: entry.Put, Key: storeKey, Value: tombstone.Encode(storeKey), TTL: ttl}
}

// A Set may arrive late or twice, after a Delete. So its value is never written over
// a head that a Delete may leave: an absent key, or a crowded tombstone. Prepare
// first replaces those, as in testdata/late_set.txt.

func leftByDelete(head []byte, old *entry.Header) bool {
	return len(head) == 0 || old.Tombstone() && old.LeaseEnd != 0
}

// Prepare returns the first write of a Set, or false if it needs none. It gives an absent
// key a tombstone, and a tombstone a place: as crowded and as invalid, but a head that any
// invalidation changes.
func (s *Settings) Prepare(storeKey string, head []byte, now entry.Millis, id uint64) (entry.Write, bool) {
	old, _ := entry.ParseHeader(storeKey, head)
	w := s.Tombstone(storeKey, &old, now, id)
	if len(head) > 0 {
		place := entry.Entry{Header: old.Voided(id)}
		place.Stamp = id
		w.Value = place.Encode(storeKey)
	}
	return w, leftByDelete(head, &old)
}

// Set returns the write that stores e, to be kept for linger past its age.
func (s *Settings) Set(storeKey string, head []byte, e entry.Entry, linger, now entry.Millis) entry.Write {
	old, _ := entry.ParseHeader(storeKey, head)
	if leftByDelete(head, &old) {
		return entry.Write{Op: entry.Patch, Key: storeKey} // the key has been removed since Prepare
	}
	if old.Crowded(false, now) {
		e.Header = e.CrowdedUntil(old.LeaseEnd)
	}
	return entry.Write{Op: entry.Put, Key: storeKey, Value: e.Encode(storeKey), TTL: (max(e.ExpiresAt+linger, e.LeaseEnd) - now).Duration()}
}
