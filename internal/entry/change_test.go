package entry

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestEachChangeOfAHeader(t *testing.T) {
	value := Header{Kind: KindValue, ID: 1, Stamp: 2, CreatedAt: 1000, DueAt: 1800, NextCheck: 1800, ExpiresAt: 2000}
	with := func(h Header, change func(*Header)) Header {
		change(&h)
		return h
	}
	held := with(value, func(h *Header) { h.Ticket, h.LeaseEnd, h.NextCheck, h.Flags = 8, 1900, 1870, FlagWaited })
	failing := func(n uint8) Header { return with(value, func(h *Header) { h.Failures = n }) }
	retry := func(n uint8, at Millis) Header { return with(failing(n), func(h *Header) { h.NextCheck = at }) }
	for name, test := range map[string]struct{ got, want Header }{
		"claimed":            {held.Claimed(6, false), with(held, func(h *Header) { h.Ticket, h.Flags = 6, 0 })},
		"claimed at a gate":  {value.Claimed(6, true), with(value, func(h *Header) { h.Ticket, h.Flags = 6, FlagCrowded })},
		"drawn and waited":   {value.Claimed(8, false).Drawn(1870).Renewed(1900).Waited(), held},
		"released":           {held.Released(), with(value, func(h *Header) { h.NextCheck = 1870 })},
		"crowded":            {value.CrowdedUntil(3000), with(value, func(h *Header) { h.Flags, h.LeaseEnd = FlagCrowded, 3000 })},
		"crowded while held": {held.CrowdedUntil(3000), with(held, func(h *Header) { h.Flags |= FlagCrowded })},
		"named":              {held.Named(5), with(held, func(h *Header) { h.ID = 5 })},
		"voided":             {held.Voided(5), Header{ID: 5, Flags: FlagCrowded, LeaseEnd: 1900}},
		"marked":             {failing(3).Marked(5, 1500), with(value, func(h *Header) { h.ID, h.Flags = 5, FlagMarked })},
		"marked while held":  {held.Marked(5, 1850), with(value, func(h *Header) { h.ID, h.Flags, h.LeaseEnd = 5, FlagMarked|FlagCrowded, 1900 })},

		"a first failure":          {value.LoadFailed(1810, 2000, 60, 0), failing(1)},
		"a second":                 {failing(1).LoadFailed(1810, 2000, 60, 0), retry(2, 1870)},
		"many, before the expiry":  {failing(9).LoadFailed(1810, 2000, 60, 0), retry(10, 2000)},
		"a second, after it":       {failing(1).LoadFailed(5000, 2000, 60, 0), retry(2, 6000)},
		"very many, with the luck": {failing(20).LoadFailed(5000, 2000, 60, 1), retry(20, 10_000)},
	} {
		if test.got != test.want {
			t.Errorf("%s:\n got %+v\nwant %+v", name, test.got, test.want)
		}
	}
}

func TestAVersionKeepsItsMarkAndNeverOverstatesItsLife(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		markedAt := Millis(rapid.Int64Range(1, 1<<42-1).Draw(t, "marked"))
		span := Millis(rapid.Int64Range(0, 1<<45).Draw(t, "span"))
		got := ParseVersion(Version{ID: 7, Until: markedAt + span, MarkedAt: markedAt}.Encode())
		if short := markedAt + span - got.Until; got.ID != 7 || got.MarkedAt != markedAt || short < 0 || short > span>>14 {
			t.Fatalf("got %+v", got)
		}
	})
}

func TestAddedTagsAndAStaleWindowSurviveEncoding(t *testing.T) {
	long := strings.Repeat("x", 200)
	e := Entry{Header: Header{Kind: KindValue, Flags: FlagOwnStale, StaleIfError: 9}, Tags: []string{"", "a", long}, Added: []string{"", long}, Value: []byte("v")}
	got, err := Parse("k", e.Encode("k"))
	if err != nil || !reflect.DeepEqual(got, e) || !slices.Equal(got.Declared(), []string{"a"}) {
		t.Errorf("got %+v, %v", got, err)
	}
}
