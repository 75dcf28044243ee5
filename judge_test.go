package straws

import (
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestWhatAnEntryCallsFor(t *testing.T) {
	const ms = time.Millisecond
	// Written at 1000, with ages of 800 and 1000, by a load that took 100.
	stored := header{kind: kindValue, createdAt: 1000, dueAt: 1800, nextCheck: 1800, expiresAt: 2000, loadTime: 100 * ms}
	changed := func(change func(*header)) header {
		h := stored
		change(&h)
		return h
	}
	drawn := changed(func(h *header) { h.ticket, h.nextCheck, h.leaseEnd = 7, 1870, 1895 })
	renewed := changed(func(h *header) { h.ticket, h.nextCheck, h.leaseEnd = 7, 1870, 2100 })
	released := changed(func(h *header) { h.nextCheck = 1870 })
	marked := changed(func(h *header) { h.flags = flagMarked })
	ownAges := changed(func(h *header) { h.flags = flagOwnAges })
	notFound := changed(func(h *header) { h.kind = kindNotFound })
	claimed := header{ticket: 7, leaseEnd: 1500}

	same, shorter := Options{MaxAge: 1000 * ms}, Options{MaxAge: 500 * ms}
	lockOnly, xfetch := Options{MaxAge: 1000 * ms, Strategy: LockOnly}, Options{MaxAge: 1000 * ms, Strategy: XFetch}
	for _, test := range []struct {
		name string
		h    header
		opts Options
		now  millis
		want verdict
	}{
		{"no entry", header{}, same, 1000, missing},
		{"claimed", claimed, same, 1499, held},
		{"claim lapsed", claimed, same, 1500, missing},
		{"before MinAge", stored, same, 1799, fresh},
		{"at MinAge", stored, same, 1800, due},
		{"before MaxAge", stored, same, 1999, due},
		{"at MaxAge", stored, same, 2000, missing},
		{"within the grace", drawn, same, 1869, fresh},
		{"winner died", drawn, same, 1895, due},
		{"winner is slow", renewed, same, 1990, fresh},
		{"expired during its refresh", renewed, same, 2000, held},
		{"failed, within the grace", released, same, 1869, fresh},
		{"failed, after the grace", released, same, 1870, due},
		{"marked", marked, same, 1001, due},
		{"marked, under LockOnly", marked, lockOnly, 1001, due},
		{"LockOnly", stored, lockOnly, 1999, fresh},
		{"XFetch, further off than its lead", stored, xfetch, 1749, fresh},
		{"XFetch, within its lead", stored, xfetch, 1750, due},
		{"XFetch, before a MinAge", stored, Options{MinAge: 800 * ms, MaxAge: 1000 * ms, Strategy: XFetch}, 1799, fresh},
		{"reader's MinAge is shorter", stored, shorter, 1400, due},
		{"reader's MaxAge is shorter", stored, shorter, 1500, missing},
		{"reader's MaxAge is longer", stored, Options{MaxAge: time.Hour}, 2000, missing},
		{"reader allows for jitter", stored, Options{MaxAge: 500 * ms, Jitter: 500 * ms}, 1799, fresh},
		{"loader's ages beat the reader's", ownAges, shorter, 1799, fresh},
		{"not found is never due", notFound, Options{NotFoundAge: 1000 * ms}, 1999, fresh},
		{"not found, for a reader that does not remember", notFound, same, 1000, missing},
	} {
		p := policy{Options: &test.opts, lead: 2.5}
		if err := p.resolve(); err != nil {
			t.Fatal(err)
		}
		if got := p.judge(&test.h, test.now); got != test.want {
			names := []string{fresh: "fresh", due: "due", held: "held", missing: "missing"}
			t.Errorf("%s: %s, want %s", test.name, names[got], names[test.want])
		}
	}
}

func TestPlainlyFreshMeansFresh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		instant := func() millis { return millis(rapid.IntRange(0, 20).Draw(t, "instant")) }
		h := anyEntry.Draw(t, "entry").header
		h.createdAt, h.nextCheck, h.leaseEnd = instant(), instant(), instant()
		h.dueAt = h.createdAt + instant()
		h.expiresAt = h.dueAt + instant()
		p := policy{Options: &Options{Strategy: Strategy(instant() % 4), MinAge: (instant() / 2).duration(), NotFoundAge: instant().duration()}, lead: 1e9}
		if now := instant(); p.resolve() == nil && now < p.plainlyFreshUntil(&h) && p.judge(&h, now) != fresh {
			t.Fatalf("at %d, %+v is not fresh for %+v", now, h, p.Options)
		}
	})
}

func TestTheShortcutComparesEveryOption(t *testing.T) {
	var opts Options
	for field, v := range reflect.ValueOf(&opts).Elem().Fields() {
		switch opts = (Options{}); {
		case field.Name == "Client" || field.Name == "Tags" || field.Name == "OnStale":
			continue
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		default:
			v.Set(reflect.ValueOf('1').Convert(field.Type))
		}
		if sameTerms(&opts, &Options{}) || !sameTerms(&opts, &opts) {
			t.Errorf("%s is not compared", field.Name)
		}
	}
}
