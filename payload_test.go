package straws

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"
)

var anyEntry = rapid.Custom(func(t *rapid.T) entry {
	number := func() uint64 { return rapid.Uint64().Draw(t, "number") }
	instant := func() millis { return millis(number() >> 16) }
	return entry{
		header: header{
			kind: kind(number() % 3), flags: flags(number()) &^ flagTagged, failures: uint8(number()),
			ticket: number(), id: number(), shape: number(), stamp: number(),
			createdAt: instant(), dueAt: instant(), nextCheck: instant(), expiresAt: instant(), leaseEnd: instant(),
			loadTime: time.Duration(uint32(number())) * time.Microsecond,
		},
		tags:  distinct(rapid.SliceOf(rapid.String()).Draw(t, "tags")),
		value: rapid.SliceOf(rapid.Byte()).Draw(t, "value"),
	}
})

func sameEntry(a, b entry) bool {
	return a.header == b.header && slices.Equal(a.tags, b.tags) && bytes.Equal(a.value, b.value)
}

func TestAnEntrySurvivesARoundTripAndNothingElse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e, key := anyEntry.Draw(t, "entry"), rapid.String().Draw(t, "key")
		data := e.encode(key)
		if got, err := parseEntry(key, data); err != nil || !sameEntry(got, e) {
			t.Fatalf("parsed %+v, %v; want %+v", got, err, e)
		}
		at := rapid.IntRange(0, len(data)-1).Draw(t, "at")
		flipped := bytes.Clone(data)
		flipped[at] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		for what, damaged := range map[string][]byte{"truncated": data[:at], "flipped": flipped, "extended": append(data, 0)} {
			if _, err := parseEntry(key, damaged); err == nil {
				t.Fatalf("a %s entry was accepted", what)
			}
		}
		if _, err := parseEntry(key+"x", data); err == nil {
			t.Fatal("it was accepted under another key")
		}
	})
}

// resealed gives data the checksums that it should have, as a forger could.
func resealed(storeKey string, data []byte) []byte {
	data = bytes.Clone(data)
	if len(data) >= HeadSize {
		binary.BigEndian.PutUint32(data[atBodySum:], uint32(xxhash.Sum64(data[HeadSize:])))
		binary.BigEndian.PutUint32(data[atHeadSum:], headSum(data, storeKey))
	}
	return data
}

// forgeries are entries with good checksums that must still be refused.
func forgeries() map[string][]byte {
	changed := func(at int, to byte, body string) []byte {
		data := (&entry{header: header{kind: kindValue}, value: []byte(body)}).encode("k")
		data[at] = to
		return resealed("k", data)
	}
	return map[string][]byte{
		"newer format":      changed(atVersion, formatVersion+1, "v"),
		"unknown kind":      changed(atKind, 3, "v"),
		"other magic":       changed(0, 'x', "v"),
		"no tags":           changed(atFlags, byte(flagTagged), ""),
		"huge tag count":    changed(atFlags, byte(flagTagged), "\xff\xff\xff\xff\xff\xff\xff\xff\x7f\x01a"),
		"huge tag length":   changed(atFlags, byte(flagTagged), "\x01\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01a"),
		"tags out of order": changed(atFlags, byte(flagTagged), "\x02\x01b\x01a"),
	}
}

func TestForgedEntriesAreRefused(t *testing.T) {
	for name, data := range forgeries() {
		if e, err := parseEntry("k", data); err == nil {
			t.Errorf("%s: parsed as %+v", name, e)
		}
	}
}

// FuzzEntry reseals its input, or the checksums would keep it from going far.
func FuzzEntry(f *testing.F) {
	for _, data := range forgeries() {
		f.Add(data)
	}
	for seed := range 20 {
		e := anyEntry.Example(seed)
		f.Add(e.encode("k"))
	}
	f.Add([]byte("written by someone else"))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := parseEntry("k", resealed("k", data))
		if err != nil {
			if !reflect.DeepEqual(e, entry{}) {
				t.Fatalf("an error came with %+v", e)
			}
			return
		}
		if len(e.tags) == 0 {
			e.flags &^= flagTagged
		}
		if again, err := parseEntry("k", e.encode("k")); err != nil || !sameEntry(again, e) {
			t.Fatalf("%+v came back as %+v, %v", e, again, err)
		}
	})
}
