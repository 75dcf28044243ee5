package entry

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

var anyEntry = rapid.Custom(func(t *rapid.T) Entry {
	number := func() uint64 { return rapid.Uint64().Draw(t, "number") }
	instant := func() Millis { return Millis(number() >> 16) }
	return Entry{
		Header: Header{
			Kind: Kind(number() % 3), Flags: Flags(number()) &^ flagTagged, Failures: uint8(number()),
			Ticket: number(), ID: number(), Shape: number(), Stamp: number(),
			CreatedAt: instant(), DueAt: instant(), NextCheck: instant(), ExpiresAt: instant(), LeaseEnd: instant(),
			LoadTime: time.Duration(uint32(number())) * time.Microsecond,
		},
		Tags:  Distinct(rapid.SliceOf(rapid.String()).Draw(t, "tags")),
		Value: rapid.SliceOf(rapid.Byte()).Draw(t, "value"),
	}
})

func sameEntry(a, b Entry) bool {
	return a.Header == b.Header && slices.Equal(a.Tags, b.Tags) && bytes.Equal(a.Value, b.Value)
}

func TestAnEntrySurvivesARoundTripAndNothingElse(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e, key := anyEntry.Draw(t, "entry"), rapid.String().Draw(t, "key")
		data := e.Encode(key)
		if got, err := Parse(key, data); err != nil || !sameEntry(got, e) {
			t.Fatalf("parsed %+v, %v; want %+v", got, err, e)
		}
		at := rapid.IntRange(0, len(data)-1).Draw(t, "at")
		flipped := bytes.Clone(data)
		flipped[at] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		for what, damaged := range map[string][]byte{"truncated": data[:at], "flipped": flipped, "extended": append(data, 0)} {
			if _, err := Parse(key, damaged); err == nil {
				t.Fatalf("a %s entry was accepted", what)
			}
		}
		if _, err := Parse(key+"x", data); err == nil {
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
		data := (&Entry{Header: Header{Kind: KindValue}, Value: []byte(body)}).Encode("k")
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
		if e, err := Parse("k", data); err == nil {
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
		f.Add(e.Encode("k"))
	}
	f.Add([]byte("written by someone else"))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := Parse("k", resealed("k", data))
		if err != nil {
			if !reflect.DeepEqual(e, Entry{}) {
				t.Fatalf("an error came with %+v", e)
			}
			return
		}
		if len(e.Tags) == 0 {
			e.Flags &^= flagTagged
		}
		if again, err := Parse("k", e.Encode("k")); err != nil || !sameEntry(again, e) {
			t.Fatalf("%+v came back as %+v, %v", e, again, err)
		}
	})
}

func TestTheWholeOfAValueIsToldFromItsHeadAndItsSuccessor(t *testing.T) {
	ticket := func(tags ...string) []byte { return (&Entry{Header: Header{Ticket: 2}, Tags: tags}).Encode("k") }
	value := func(id uint64, text string, tags ...string) []byte {
		e := Entry{Header: Header{Kind: KindValue, ID: id}, Tags: tags, Value: []byte(text)}
		if slices.Contains(tags, "added") {
			e.Added = []string{"added"}
		}
		return e.Encode("k")
	}
	long := string(make([]byte, maxGuessed+1))
	for name, test := range map[string]struct {
		old, next []byte
		known     bool
	}{
		"a short value":            {[]byte("version"), value(1, "v"), true},
		"a ticket":                 {ticket(), value(1, long), true},
		"a ticket with tags":       {ticket("a", "b"), value(1, long, "a", "b"), true},
		"the loader added a tag":   {ticket("a", "b"), value(1, "v", "a", "added", "b"), true},
		"other tags":               {ticket("a"), value(1, "v", "b"), false},
		"a new head for a ticket":  {ticket(), HeadOf(value(1, "")), true},
		"one that has tags":        {ticket("a"), HeadOf(value(1, "")), false},
		"the same value":           {value(1, "v", "a"), value(2, "v", "a"), true},
		"another value":            {value(1, "v"), value(2, "w"), false},
		"the same, but long":       {value(1, long), value(2, long), false},
		"a new head for the value": {value(1, "v"), HeadOf(value(2, "v")), false},
		"no entry":                 {[]byte(long), value(1, ""), false},
	} {
		if got := Whole("k", HeadOf(test.old), test.next); test.known && !bytes.Equal(got, test.old) || !test.known && got != nil {
			t.Errorf("%s: the whole is %q", name, got)
		}
	}
}
