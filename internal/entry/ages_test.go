package entry

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestWhatAnEntryCallsFor(t *testing.T) {
	const ms = time.Millisecond
	// Written at 1000, with ages of 800 and 1000, by a load that took 100.
	stored := Header{Kind: KindValue, CreatedAt: 1000, DueAt: 1800, NextCheck: 1800, ExpiresAt: 2000, LoadTime: 100 * ms}
	changed := func(change func(*Header)) Header {
		h := stored
		change(&h)
		return h
	}
	drawn := changed(func(h *Header) { h.Ticket, h.NextCheck, h.LeaseEnd = 7, 1870, 1895 })
	renewed := changed(func(h *Header) { h.Ticket, h.NextCheck, h.LeaseEnd = 7, 1870, 2100 })
	released := changed(func(h *Header) { h.NextCheck = 1870 })
	marked := changed(func(h *Header) { h.Flags = FlagMarked })
	ownAges := changed(func(h *Header) { h.Flags = FlagOwnAges })
	notFound := changed(func(h *Header) { h.Kind = KindNotFound })
	claimed := Header{Ticket: 7, LeaseEnd: 1500}

	same, shorter := Ages{MinAge: 800, MaxAge: 1000, Draws: true}, Ages{MinAge: 400, MaxAge: 500, Draws: true}
	lockOnly, xfetch := Ages{MinAge: 800, MaxAge: 1000}, Ages{MinAge: 800, MaxAge: 1000, XFetch: true, AnyAge: true, Lead: 2.5}
	for _, test := range []struct {
		name  string
		h     Header
		rules Ages
		now   Millis
		want  Verdict
	}{
		{"no entry", Header{}, same, 1000, Missing},
		{"claimed", claimed, same, 1499, Held},
		{"claim lapsed", claimed, same, 1500, Missing},
		{"before MinAge", stored, same, 1799, Fresh},
		{"at MinAge", stored, same, 1800, Due},
		{"before MaxAge", stored, same, 1999, Due},
		{"at MaxAge", stored, same, 2000, Missing},
		{"within the grace", drawn, same, 1869, Fresh},
		{"winner died", drawn, same, 1895, Due},
		{"winner is slow", renewed, same, 1990, Fresh},
		{"expired during its refresh", renewed, same, 2000, Held},
		{"failed, within the grace", released, same, 1869, Fresh},
		{"failed, after the grace", released, same, 1870, Due},
		{"marked", marked, same, 1001, Due},
		{"marked, under LockOnly", marked, lockOnly, 1001, Due},
		{"LockOnly", stored, lockOnly, 1999, Fresh},
		{"XFetch, further off than its lead", stored, xfetch, 1749, Fresh},
		{"XFetch, within its lead", stored, xfetch, 1750, Due},
		{"XFetch, before a MinAge", stored, Ages{MinAge: 800, MaxAge: 1000, XFetch: true, Lead: 2.5}, 1799, Fresh},
		{"reader's MinAge is shorter", stored, shorter, 1400, Due},
		{"reader's MaxAge is shorter", stored, shorter, 1500, Missing},
		{"reader's MaxAge is longer", stored, Ages{MaxAge: Unlimited}, 2000, Missing},
		{"reader allows for jitter", stored, Ages{MinAge: 400, MaxAge: 500, Jitter: 500, Draws: true}, 1799, Fresh},
		{"loader's ages beat the reader's", ownAges, shorter, 1799, Fresh},
		{"not found is never due", notFound, Ages{NotFoundAge: 1000}, 1999, Fresh},
		{"not found, for a reader that does not remember", notFound, same, 1000, Missing},
	} {
		if got := test.rules.Judge(&test.h, test.now); got != test.want {
			names := []string{Fresh: "fresh", Due: "due", Held: "held", Missing: "missing"}
			t.Errorf("%s: %s, want %s", test.name, names[got], names[test.want])
		}
	}
}

func TestPlainlyFreshMeansFresh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		instant := func() Millis { return Millis(rapid.IntRange(0, 20).Draw(t, "instant")) }
		h := anyEntry.Draw(t, "entry").Header
		h.CreatedAt, h.NextCheck, h.LeaseEnd = instant(), instant(), instant()
		h.DueAt = h.CreatedAt + instant()
		h.ExpiresAt = h.DueAt + instant()
		strategy := instant() % 4
		r := Ages{MinAge: instant() / 2, MaxAge: 10 + instant(), NotFoundAge: instant(), Draws: strategy == 0, XFetch: strategy > 1, AnyAge: strategy == 3, Lead: 1e9}
		if now := instant(); now < r.PlainlyFreshUntil(&h) && r.Judge(&h, now) != Fresh {
			t.Fatalf("at %d, %+v is not fresh for %+v", now, h, r)
		}
	})
}
