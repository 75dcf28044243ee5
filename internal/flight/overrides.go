package flight

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

var (
	errNotInLoad = errors.New("straws: this needs the context of a loader that is still running")
	errNotLoaded = errors.New("straws: ForKey was given a key that the loader was not asked for")
)

// overrides is what a loader has said about its result, and what the values that it
// has read imply. It only ever grows.
type overrides struct {
	minAge, maxAge entry.Millis  // zero unless it set them
	staleIfError   *entry.Millis // nil unless it set that

	tags        map[string]bool
	tagBytes    int
	tooManyTags error // some were left out of tags, so nothing could invalidate the result by those

	dontStore, dontShare bool
	transactionKey       any          // see rules.Result; or that of a part
	partRefuted          bool         // see rules.Result.Refutes
	countsAsFailure      bool         // for the stats and the limit, though there is a value to store
	wantsPrevious        bool         // so the result has to linger, for the next load
	previousTags         []string     // of the value that Previous returned
	marked               bool         // it is made from a value that was stale
	parts                []rules.Part // the cached values with tags that it is made from
}

// refutes reports whether no old value may stand in, if the load has failed.
func (o *overrides) refutes() bool {
	return o.partRefuted || o.staleIfError != nil && *o.staleIfError == 0
}

// addTags adds tags unless that makes them too many. It returns why the result cannot have all of its tags.
func (o *overrides) addTags(tags []string) error {
	if o.tags == nil {
		o.tags = map[string]bool{}
	}
	for _, tag := range tags {
		if o.tags[tag] || o.tooManyTags != nil {
			continue
		}
		o.tagBytes += len(tag)
		o.tooManyTags = cmp.Or(entry.CheckKeys("tag", tag), entry.CheckTagTotals(len(o.tags)+1, o.tagBytes))
		if o.tooManyTags == nil {
			o.tags[strings.Clone(tag)] = true
		}
	}
	return o.tooManyTags
}

// overridesOf returns a copy of what has been said of l's ith key, alone or with the others.
// The ages for the key alone go first.
func (l *load) overridesOf(i int) overrides {
	l.mu.Lock()
	defer l.mu.Unlock()
	o := l.all
	o.tags = maps.Clone(o.tags)
	o.parts = slices.Clone(o.parts)
	own := l.perKey[i]
	if own == nil {
		return o
	}
	if own.maxAge != 0 {
		o.minAge = own.minAge
		o.maxAge = own.maxAge
	}
	o.staleIfError = cmp.Or(own.staleIfError, o.staleIfError)
	o.tooManyTags = cmp.Or(o.addTags(slices.Collect(maps.Keys(own.tags))), own.tooManyTags)
	o.dontStore = o.dontStore || own.dontStore
	o.dontShare = o.dontShare || own.dontShare
	o.transactionKey = cmp.Or(o.transactionKey, own.transactionKey)
	o.partRefuted = o.partRefuted || own.partRefuted
	o.wantsPrevious = o.wantsPrevious || own.wantsPrevious
	o.marked = o.marked || own.marked
	o.parts = append(o.parts, own.parts...)
	return o
}

// override calls change with the overrides that s speaks for, or returns why it has none.
func (s Scope) override(change func(*overrides)) error {
	l := s.load
	switch {
	case l == nil || host.Fired(l.done):
		return errNotInLoad
	case s.key < 0:
		return errNotLoaded
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.key == 0 {
		change(&l.all)
		return nil
	}
	if l.perKey == nil {
		l.perKey = map[int]*overrides{}
	}
	if l.perKey[s.key-1] == nil {
		l.perKey[s.key-1] = &overrides{}
	}
	change(l.perKey[s.key-1])
	return nil
}

// AddTags is straws.AddTags.
func (s Scope) AddTags(tags []string) error {
	var refusal error
	err := s.override(func(o *overrides) { refusal = o.addTags(tags) })
	if refusal != nil {
		s.Say(Withheld)
	}
	return cmp.Or(refusal, err)
}

// SetAges is straws.SetAges, for ages that are valid.
func (s Scope) SetAges(minAge, maxAge entry.Millis) error {
	s.Say(Aged)
	return s.override(func(o *overrides) {
		o.minAge = minAge
		o.maxAge = maxAge
	})
}

// SetStaleIfError is straws.SetStaleIfError.
func (s Scope) SetStaleIfError(window entry.Millis) error {
	return s.override(func(o *overrides) { o.staleIfError = &window })
}

// DontStore is straws.DontStore.
func (s Scope) DontStore() {
	s.Say(Withheld)
	_ = s.override(func(o *overrides) { o.dontStore = true }) // outside a load there is nothing to keep back
}

// DontShare is straws.DontShare.
func (s Scope) DontShare() {
	s.Say(Withheld)
	_ = s.override(func(o *overrides) { o.dontShare = true }) // likewise
}

// CountAsFailure has the load counted as one that failed, though its result is stored. It
// is for an answer that says that the origin is in trouble.
func (s Scope) CountAsFailure() {
	_ = s.override(func(o *overrides) { o.countsAsFailure = true }) // a load that is over has been counted
}
