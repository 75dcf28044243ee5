package straws

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/local"
)

// Options says how one kind of value is cached. The zero value is ready to use, and most
// programs set only Name, MaxAge and StaleIfError. Use the same options wherever a key
// is read or set. Negative or contradictory settings give [ErrInvalidOptions].
type Options struct {
	// Client is the client to use. Nil means that of [SetDefault].
	Client *Client
	// Name says what kind of value this is, such as "product". Each name has its own
	// limit on loads, and labels [Stats], events and logs. Use a constant.
	Name string

	// MinAge is the age from which a read has the value refreshed. Zero means 80% of
	// MaxAge. With [XFetch] it is the earliest age for a refresh, if it is set.
	MinAge time.Duration
	// MaxAge is the age past which the value is not served. Zero means 125% of
	// MinAge, or five minutes if that is zero too.
	MaxAge time.Duration
	// Grace is the least time from one attempt at a refresh to the next, and so how soon
	// one that failed is tried again. Zero means two seconds, or a third of the gap
	// between MinAge and MaxAge if that is less.
	Grace time.Duration
	// Jitter is the most random time that is added to a value's MinAge and MaxAge,
	// so that keys which were loaded together do not expire together.
	Jitter time.Duration

	// Strategy says how the value is kept fresh. Zero is [DrawStraws].
	Strategy Strategy
	// Beta is how eagerly [XFetch] refreshes. Zero means 1.
	Beta float64
	// Background lets the closure of [Cache] or [CacheMany] start after its call has returned, as the
	// loader of a [Class] may. Nobody then waits for a refresh. The closure must use no variable that
	// changes after the call, and nothing that ends with its request.
	Background bool
	// Foreground makes each call that sets off a refresh wait for it: that of a [Class] too, and
	// however many it has waited for before. It is for hosts that freeze between requests.
	Foreground bool
	// Timeout is the longest that one run of the loader may take. Zero means a minute.
	Timeout time.Duration
	// MaxLoads is the most loads of this Name that run at once in the whole fleet.
	// One call of a loader is one load, however many keys it has. The others
	// queue, and get [ErrOverloaded] if that takes too long. It needs a Name, and
	// should be the same wherever that is used. A loader does not count while it waits
	// for the cache. Zero means no limit, other than that of [Config.AdaptLoads].
	MaxLoads int

	// StaleIfError is how long past MaxAge the old value stands in when a load
	// fails. Zero means never.
	StaleIfError time.Duration
	// StaleWait is how long a caller waits for a load if StaleIfError allows it an old
	// value. It then takes that, and a load that has begun goes on. Zero means until the load ends
	// or has to queue, or the caller's deadline is near.
	StaleWait time.Duration
	// OnStale is called on the caller's goroutine, before the call returns, for
	// each value served past MaxAge.
	OnStale func(Stale)
	// NotFoundAge is how long a loader's [ErrNotFound] is remembered.
	// Zero means not at all, unless the loader calls [SetAges].
	NotFoundAge time.Duration
	// NotFound names more errors that mean [ErrNotFound], such as sql.ErrNoRows.
	// A call's error matches ErrNotFound and the one that the loader gave, even if the answer
	// was remembered. For a key that a batch leaves out, it matches the named error if there is only one.
	NotFound []error

	// Tags are the groups that the value belongs to, for [Client.DeleteTag]. It also gets
	// those of the cached values that its loader reads.
	Tags []string
	// Local keeps a decoded copy in this process, and serves it for up to this long
	// without asking the store. Invalidations reach the copy through pub/sub; where that
	// does not work, it is checked once a second. Each caller gets its own copy of that.
	// A loader's calls ask the store, since its result would outlast a copy that is behind. Zero means no local copy.
	Local time.Duration
	// ShareLocal gives all callers the very value that Local keeps, which spares them the
	// copying of a large one. They promise to change nothing that it refers to.
	ShareLocal bool
	// Audit is how often this process checks one hit of this Name against the origin,
	// by an early refresh. If the value differs and no invalidation of it follows within
	// a second, that counts in [Stats.AuditsWrong], and the log names the key and the
	// field. A type's own Equal method, if it has one, says what differs. Zero means never.
	Audit time.Duration

	// Codec encodes the value. Nil means [Config.Codec].
	Codec Codec
	// Compress stores the value compressed, if it is large and that pays.
	// Readers need not set it.
	Compress bool
}

// Stale describes a value served under [Options.StaleIfError].
type Stale struct {
	// Key is the value's key.
	Key string
	// Age is the time since the value was stored.
	Age time.Duration
	// Err is the load's error. It is nil if the call did not wait for one.
	Err error
}

// staleHook makes an engine.StaleHook of OnStale, without an allocation.
type staleHook func(Stale)

// Served implements engine.StaleHook.
func (f staleHook) Served(key string, age time.Duration, cause error) { f(Stale{key, age, cause}) }

// Strategy is a way to keep a value fresh.
type Strategy uint8

const (
	// DrawStraws refreshes once MinAge has passed: one reader in the fleet has the
	// value loaded, while all are served the old one.
	DrawStraws Strategy = iota
	// XFetch refreshes at a random moment shortly before MaxAge: the slower the
	// last load and the busier the key, the earlier.
	XFetch
	// LockOnly never refreshes early. At MaxAge one reader loads and the others
	// wait for it.
	LockOnly
)

// String returns the name of the constant.
func (s Strategy) String() string {
	if s > LockOnly {
		return fmt.Sprintf("Strategy(%d)", uint8(s))
	}
	return [...]string{"DrawStraws", "XFetch", "LockOnly"}[s]
}

// Ages is a MinAge and a MaxAge, for [SetAges]. They have the meanings and
// defaults of the fields of [Options], but cannot both be zero.
type Ages struct {
	MinAge, MaxAge time.Duration
}

// resolve checks the ages and fills in the one that is missing.
func (a Ages) resolve() (minAge, maxAge entry.Millis, err error) {
	minAge = entry.ToMillis(a.MinAge)
	maxAge = entry.ToMillis(a.MaxAge)
	switch {
	case a.MinAge != 0 && minAge <= 0:
		return 0, 0, invalid("MinAge is %v, but must be a millisecond or more", a.MinAge)
	case a.MaxAge != 0 && maxAge <= 0:
		return 0, 0, invalid("MaxAge is %v, but must be a millisecond or more", a.MaxAge)
	case minAge == 0:
		maxAge = cmp.Or(maxAge, entry.ToMillis(5*time.Minute))
		return maxAge * 4 / 5, maxAge, nil
	case maxAge == 0:
		return minAge, minAge + (minAge+3)/4, nil
	case minAge >= maxAge:
		return 0, 0, invalid("MinAge (%v) must be less than MaxAge (%v)", a.MinAge, a.MaxAge)
	}
	return minAge, maxAge, nil
}

// fillIn checks o, and gives r all that follows from it.
func (o *Options) fillIn(r *engine.Request) error {
	minAge, maxAge, err := Ages{o.MinAge, o.MaxAge}.resolve()
	if err == nil {
		err = o.check(minAge, maxAge)
	}
	if err != nil {
		return err
	}
	r.Ages = entry.Ages{
		MinAge: minAge, MaxAge: maxAge, Grace: entry.ToMillis(o.Grace), Jitter: entry.ToMillis(o.Jitter),
		StaleIfError: entry.ToMillis(o.StaleIfError), NotFoundAge: entry.ToMillis(o.NotFoundAge),
		Draws: o.Strategy == DrawStraws, XFetch: o.Strategy == XFetch, AnyAge: o.MinAge == 0,
	}
	r.Name = o.Name
	r.Beta = cmp.Or(o.Beta, 1)
	r.WithinCall = o.Foreground
	r.Timeout = cmp.Or(o.Timeout, time.Minute)
	r.MaxLoads = o.MaxLoads
	r.StaleWait = o.StaleWait
	r.NotFound = o.NotFound
	r.Tags = o.Tags
	r.Local = o.Local
	r.ShareLocal = o.ShareLocal
	r.Audit = o.Audit
	r.Codec = o.Codec
	r.Compress = o.Compress
	if o.OnStale != nil {
		r.OnStale = staleHook(o.OnStale)
	}
	if o.Local > 0 {
		r.CopyOptions = o.forCopies()
	}
	return nil
}

// fillInForClosure is fillIn for a loader that is good only for as long as its call lasts.
func (o *Options) fillInForClosure(r *engine.Request) error {
	err := o.fillIn(r)
	r.WithinCall = !o.Background || r.Inline != nil
	r.Paced = !o.Foreground && r.Inline == nil
	return err
}

// forCopies returns all of o that check looks at or that bears on a hit, but for the client and the tags.
func (o *Options) forCopies() local.CallOptions {
	return local.CallOptions{
		Name: o.Name, Beta: o.Beta, MaxLoads: o.MaxLoads, Strategy: uint8(o.Strategy), Foreground: o.Foreground, Background: o.Background,
		Codec:     o.codecName(),
		Durations: [...]time.Duration{o.MinAge, o.MaxAge, o.Grace, o.Jitter, o.Timeout, o.StaleIfError, o.StaleWait, o.NotFoundAge, o.Local, o.Audit},
	}
}

func (o *Options) codecName() string {
	if o.Codec == nil {
		return ""
	}
	return o.Codec.Name()
}

// made reports whether a call of Cache with these options and this key has made a local copy.
// To build the result of forCopies and compare that would add a sixth to the time of a hit.
func (o *Options) made(kept *local.Copy, key string) bool {
	was := kept.Options
	if was == nil || kept.Key != key || was.Name != o.Name {
		return false
	}
	d := &was.Durations
	differences := (d[0] ^ o.MinAge) | (d[1] ^ o.MaxAge) | (d[2] ^ o.Grace) | (d[3] ^ o.Jitter) | (d[4] ^ o.Timeout) |
		(d[5] ^ o.StaleIfError) | (d[6] ^ o.StaleWait) | (d[7] ^ o.NotFoundAge) | (d[8] ^ o.Local) | (d[9] ^ o.Audit)
	sameRefreshes := was.Strategy == uint8(o.Strategy) && was.Beta == o.Beta && was.Foreground == o.Foreground && was.Background == o.Background
	return differences == 0 && sameRefreshes && was.MaxLoads == o.MaxLoads && was.Codec == o.codecName()
}

// check returns what is wrong with o, whose ages come to these.
func (o *Options) check(minAge, maxAge entry.Millis) error {
	if o.Grace|o.Jitter|o.Timeout|o.StaleIfError|o.StaleWait|o.NotFoundAge|o.Local|o.Audit < 0 {
		return firstNegative([]setting{
			{"Grace", o.Grace}, {"Jitter", o.Jitter}, {"Timeout", o.Timeout}, {"StaleIfError", o.StaleIfError},
			{"StaleWait", o.StaleWait}, {"NotFoundAge", o.NotFoundAge}, {"Local", o.Local}, {"Audit", o.Audit},
		})
	}
	neverDraws := o.Strategy == LockOnly
	switch {
	case len(o.Name) > entry.MaxNameBytes:
		return fmt.Errorf("%w: a Name of %d bytes, where the limit is %d", ErrTooLarge, len(o.Name), entry.MaxNameBytes)
	case o.Strategy > LockOnly:
		return invalid("%v is not a Strategy", o.Strategy)
	case !(o.Beta >= 0 && o.Beta <= math.MaxFloat64):
		return invalid("Beta is %v, but must be finite and not negative", o.Beta)
	case o.Beta != 0 && o.Strategy != XFetch:
		return invalid("Beta is for Strategy XFetch, not %v", o.Strategy)
	case neverDraws && o.MinAge != 0:
		return invalid("MinAge has no use with Strategy %v, which never refreshes early", o.Strategy)
	case neverDraws && o.Grace != 0:
		return invalid("Grace has no use with Strategy %v, which never refreshes early", o.Strategy)
	case neverDraws && o.Foreground:
		return invalid("Foreground has no use with Strategy %v, which never refreshes early", o.Strategy)
	case o.Foreground && o.Background:
		return invalid("Foreground and Background exclude each other")
	case entry.ToMillis(o.Grace) > maxAge-minAge && o.Strategy == DrawStraws:
		return invalid("Grace (%v) is longer than the gap between MinAge (%v) and MaxAge (%v)",
			o.Grace, minAge.Duration(), maxAge.Duration())
	case o.MaxLoads < 0 || o.MaxLoads > limit.Most:
		return invalid("MaxLoads is %d, but must be from 0 to %d", o.MaxLoads, limit.Most)
	case o.MaxLoads > 0 && o.Name == "":
		return invalid("MaxLoads needs a Name, which says whose loads to count")
	case o.StaleWait != 0 && o.StaleIfError == 0:
		return invalid("StaleWait needs StaleIfError, or there is no old value to take")
	case o.ShareLocal && o.Local == 0:
		return invalid("ShareLocal needs Local, or there is no copy to share")
	case o.NotFoundAge != 0 && o.NotFoundAge < time.Millisecond:
		return invalid("NotFoundAge is %v, but must be a millisecond or more", o.NotFoundAge)
	}
	return entry.CheckTags(o.Tags)
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalidOptions, fmt.Sprintf(format, args...))
}

type setting struct {
	name  string
	value time.Duration
}

func firstNegative(settings []setting) error {
	for _, s := range settings {
		if s.value < 0 {
			return invalid("%s is negative (%v)", s.name, s.value)
		}
	}
	return nil
}
