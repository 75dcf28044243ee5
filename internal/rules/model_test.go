package rules_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// The model is the world around the rules: a store with one key and its tag, an origin
// that counts its revisions, processes with callers and flights, and writers that
// change the origin and invalidate. Every decision about the entry and the gate is
// made by package rules. The tag's version is a number that changes in one step.

const (
	key, tag    = "k", "t"
	generation  = 99
	uncommitted = 77 // the revision that the first caller sees in its transaction
	epoch       = entry.Millis(1_000_000)
	lapse       = 5 * time.Second // longer than a lease and a tombstone
)

var (
	keys     = entry.NewKeyspace("")
	settings = rules.Settings{Keys: &keys, KeyHint: "hint:", Lease: 2 * time.Second, Settle: 25 * time.Millisecond}
	ages     = entry.Ages{MinAge: 240_000, MaxAge: 300_000, NotFoundAge: 60_000, Draws: true}
	entryKey = keys.Entry(key)

	errStore, errOrigin = errors.New("the store has failed"), errors.New("the origin has failed")
)

// scenario says who is in the world, and what may go wrong. testdata/README.md lists its words.
type scenario struct {
	text   string
	has    map[string]bool
	terms  rules.Terms
	tags   []string // of the callers
	faults int      // how many may happen
}

// world is one state of the model. A copy is a world of its own, since what it
// points to is replaced and never changed.
type world struct {
	*scenario
	log *[]string // nil in a search

	store
	uptime    time.Duration
	processes [3]process
	callers   [4]caller
	writers   [3]writer
	flights   []*flight // by id

	revision     int          // of the origin
	floor, stale int          // revisions before these have been deleted, or marked stale
	spare        int          // loads that may yet begin
	stray        *entry.Write // on its way to the store, with nobody waiting for it
	faulted      int
	breach       string
}

type process struct {
	// An odd tick is one event, and an even one any time in between.
	ticks, keyChanged, tagChanged host.Tick

	floor        int  // as far as its own invalidations go
	hinted       bool // a hint is on its way to it
	closed, dead bool
}

func (p *process) TagsUnchangedSince(tags []string, tick host.Tick) bool {
	return len(tags) == 0 || p.tagChanged <= tick
}

func (p *process) UnchangedSince(_ string, tags []string, tick host.Tick) bool {
	return p.keyChanged <= tick && p.TagsUnchangedSince(tags, tick)
}

func (*process) EveryHintSince(host.Tick) bool { return false }
func (*process) Health(string) rules.Health    { return rules.Up }
func (*process) Streak(string) entry.Streak    { return entry.Streak{} }

func (p *process) event() host.Tick {
	p.ticks += 2
	return p.ticks - 1
}

// newWorld returns the start of the scenario that text describes.
func newWorld(text string) *world {
	sc := &scenario{text: text, has: map[string]bool{}, faults: 1, tags: []string{tag}}
	sc.terms = rules.Terms{Settings: &settings, Ages: ages, Shape: 7, Life: 600_000, Timeout: time.Minute}
	w := &world{scenario: sc, spare: 1, store: store{version: 1, versions: 1}}
	var callers, writers int
	for _, word := range strings.Fields(text) {
		op, at, isWriter := strings.Cut(word, "@")
		switch sc.has[word] = true; {
		case isWriter:
			w.writers[writers] = writer{op: op, name: fmt.Sprint("w", writers+1), process: int(at[0] - 'A')}
			writers++
		case len(word) == 2:
			w.callers[callers] = caller{name: word, process: int(word[0] - 'a')}
			callers++
		case word == "two-faults":
			sc.faults = 2
		case word == "stale":
			sc.terms.StaleIfError = 3_600_000
		case word == "limit":
			sc.terms.MaxLoads = 1
		case word == "added-tag":
			sc.tags = nil
		case !slices.Contains(words, word):
			panic("no scenario has " + word)
		}
	}
	for i := range w.processes {
		w.processes[i].ticks = 2
	}
	if sc.has["crowded"] {
		tombstone := settings.Tombstone(entryKey, &entry.Header{LeaseEnd: epoch + 1000}, epoch, 1)
		w.entry = item{tombstone.Value, tombstone.TTL}
	}
	if sc.has["due"] || sc.has["expired"] {
		created := epoch - ages.MinAge
		if sc.has["expired"] {
			created = epoch - ages.MaxAge
		}
		old := w.value(0, created)
		if sc.has["failing"] {
			old.Failures = entry.FailingAfter
		}
		old.ID, old.Stamp = 1, w.stamp(old.Tags)
		w.entry = item{old.Encode(entryKey), time.Hour}
	}
	return w
}

var words = strings.Fields(`cold crowded due expired foreground not-found may-fail may-leave may-close may-hurry may-refuse transaction failing hints renewals breaker
	late doubled death pause eviction outage`)

func (w *world) now() entry.Millis { return epoch + entry.ToMillis(w.uptime) }

func (w *world) moment(p int) host.Moment {
	return host.Moment{Tick: w.processes[p].ticks, Uptime: w.uptime}
}

// value returns an entry that holds a revision of the origin.
func (w *world) value(revision int, created entry.Millis) entry.Entry {
	e := entry.Entry{Tags: []string{tag}, Value: []byte{byte(revision)}, Header: entry.Header{
		Kind: entry.KindValue, Shape: w.terms.Shape, CreatedAt: created,
		DueAt: created + ages.MinAge, NextCheck: created + ages.MinAge, ExpiresAt: created + ages.MaxAge,
	}}
	if w.has["added-tag"] {
		e.Added = e.Tags
	}
	return e
}

func (w *world) say(format string, args ...any) {
	if w.log != nil {
		*w.log = append(*w.log, fmt.Sprintf(format, args...))
	}
}

func (w *world) breaks(law int, format string, args ...any) {
	if w.breach == "" {
		w.breach = fmt.Sprintf("LAW %d IS BROKEN: ", law) + fmt.Sprintf(format, args...)
		w.say("%s", w.breach)
	}
}

// store is the keys that the rules use.
type store struct {
	entry, gate                  item
	version, versions, deletions uint64 // of the tag; zero if it has none. How many it has had, and lost
}

type item struct {
	data    []byte
	expires time.Duration
}

// pinned is a rules.Versions: the version of the tag.
type pinned uint64

func (p pinned) Stamp(tags []string) (uint64, error) {
	if len(tags) == 0 {
		return generation, nil
	}
	return entry.Mix(generation, uint64(p)), nil
}

func (s *store) stamp(tags []string) uint64 {
	stamp, _ := pinned(s.version).Stamp(tags)
	return stamp
}

func (s *store) pin() pinned {
	if s.version == 0 {
		s.versions++
		s.version = s.versions
	}
	return pinned(s.version)
}

// read is one round trip for the entry, its tag and its gate.
func (w *world) read(asOf host.Moment) *rules.View {
	v := &rules.View{At: entryKey, Head: entry.HeadOf(w.entry.data), AsOf: asOf}
	v.Entry, _ = entry.Parse(entryKey, w.entry.data)
	settings.Validate(v, w.stamp(v.Tags), 0, w.now())
	if v.Crowded && !ages.Judge(&v.Header, w.now()).Servable() {
		v.TakeGate(keys.Gate(key), w.gate.data, &entry.Shapes{Current: w.terms.Shape}, 0, w.tags)
	}
	return v
}

// apply carries out a write from a process, and returns the head that it leaves.
func (w *world) apply(write *entry.Write, from int) []byte {
	it := &w.entry
	if write.Key != entryKey {
		it = &w.gate
	}
	before := it.data
	switch {
	case !write.Force && string(entry.HeadOf(it.data)) != string(write.IfHead):
		w.say("the store refuses it, and has %s", w.describe(write.Key, it.data))
		return entry.HeadOf(it.data)
	case write.Op != entry.Patch:
		*it = item{write.Value, w.uptime + write.TTL}
	case len(it.data) > 0:
		*it = item{slices.Concat(write.Value, it.data[len(write.Value):]), max(it.expires, w.uptime+write.TTL)}
	}
	if len(it.data) == 0 {
		*it = item{}
	}
	w.say("the store %s has %s", map[bool]string{false: "now", true: "still"}[string(before) == string(it.data)], w.describe(write.Key, it.data))
	if write.Hint != "" && w.has["hints"] {
		w.say("a hint goes out")
		for p := range w.processes {
			w.processes[p].hinted = w.processes[p].hinted || p == from || w.inUse(p)
		}
	}
	return entry.HeadOf(it.data)
}

func (w *world) inUse(p int) bool {
	return slices.ContainsFunc(w.callers[:], func(c caller) bool { return c.name != "" && c.process == p })
}

// checkStore finds an old value that any later call would be served.
func (w *world) checkStore() {
	v := w.read(host.Moment{})
	if v.Kind == entry.KindNone {
		return
	}
	if v.Value[0] == uncommitted {
		w.breaks(8, "the store has what a transaction has read")
	}
	if revision := int(v.Value[0]); revision < w.floor || revision < w.stale && v.Flags&entry.FlagMarked == 0 {
		w.breaks(1, "the store has revision %d after its invalidation", revision)
	}
}

// checkEnd is for a world in which everyone is done.
func (w *world) checkEnd() {
	if h, _ := entry.ParseHeader(entryKey, w.entry.data); h.Ticket != 0 && w.faulted == 0 {
		w.breaks(6, "a ticket is left in the store")
	}
	if g := entry.ParseGate(w.gate.data); w.faulted == 0 && string(g.Head()[32:]) != string(make([]byte, 48)) {
		w.breaks(6, "a place at the gate is left taken")
	}
}

// describe puts what a store key holds into words.
func (w *world) describe(storeKey string, data []byte) string {
	if w.log == nil {
		return ""
	}
	if storeKey != entryKey {
		return w.describeGate(data)
	}
	h, _ := entry.ParseHeader(entryKey, data)
	var parts []string
	add := func(when bool, text string) {
		if when {
			parts = append(parts, text)
		}
	}
	add(len(data) == 0, "no entry")
	add(h.Tombstone(), "a tombstone")
	add(h.Kind == entry.KindNone && h.Stamp != 0 && h.Ticket == 0, "a place")
	if e, err := entry.Parse(entryKey, data); h.Kind != entry.KindNone {
		text := "the value"
		if err == nil {
			text = fmt.Sprint("revision ", e.Value[0])
		}
		add(true, text)
		add(h.Kind == entry.KindNotFound, "not found")
		add(w.now() >= h.ExpiresAt, "expired")
	}
	if h.Ticket != 0 {
		add(true, "the ticket of "+w.flightName(h.Ticket))
	}
	add(h.Ticket&entry.Confirmed != 0, "confirmed")
	add(h.Ticket != 0 && !h.Leased(w.now()), "lapsed")
	add(h.Flags&entry.FlagWaited != 0, "waited for")
	add(h.Flags&entry.FlagMarked != 0, "marked stale")
	add(h.Crowded(true, w.now()), "crowded")
	add(h.Failures > 0, fmt.Sprint("failures: ", h.Failures))
	return strings.Join(parts, ", ")
}

func (w *world) describeGate(data []byte) string {
	if len(data) == 0 {
		return "no gate"
	}
	word := func(i int) uint64 { return binary.BigEndian.Uint64(data[8*i:]) }
	text := fmt.Sprintf("a gate that has counted %d", word(1))
	for _, place := range []int{4, 7} {
		if word(place) != 0 {
			text += fmt.Sprintf(", %s as load %d", w.flightName(word(place)), word(place+2))
		}
	}
	if word(2) != 0 {
		text += fmt.Sprint(", the result of load ", word(2))
	}
	return text
}
