package rules

import (
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// maxTries bounds the tries of a write that other writers keep getting ahead of.
const maxTries = 12

// Settings is what the rules need to know of a client.
type Settings struct {
	Keys          *entry.Keyspace
	KeyHint       string // with a key after it, says that the key has changed
	Lease, Settle time.Duration
}

// Horizon returns a span that no lease of any client exceeds.
func (s *Settings) Horizon() entry.Millis { return entry.ToMillis(2*maxExtraLease + 10*s.Lease) }

// Terms is what they need to know of a call.
type Terms struct {
	*Settings
	entry.Ages
	Shape    uint64       // of its type and codec
	Life     entry.Millis // the longest that one of its entries is kept, its load included
	Timeout  time.Duration
	MaxLoads int
	Copies   bool // it keeps local copies, so other processes are likely to as well
}

// View is what one read showed of one key.
type View struct {
	At   string // the store key: the main one, or a side key
	Head []byte // what is there, usable or not; the condition for replacing it
	// Entry is zero unless what is there is intact, has not been invalidated,
	// and is of the call's type and tags.
	entry.Entry
	AsOf host.Moment // from before the read
	Err  error       // the read failed, and showed nothing
	Side bool        // another type, set of tags or owner has the main key

	// OnlyStandsIn says that Entry is of a local copy that is too old to be served as it is.
	OnlyStandsIn bool

	// Crowded says that a load of the key must go through its gate. If there is nothing
	// to serve, Gate is the gate's head, and AtGate its result if that is of the call's type.
	Crowded bool
	Gate    []byte
	AtGate  *entry.Entry
}

// TakeGate takes in data, which is at gateKey, for a call with these shapes, this owner and these tags.
func (v *View) TakeGate(gateKey string, data []byte, shapes *entry.Shapes, owner entry.Owner, tags []string) {
	v.Gate = entry.HeadOf(data)
	if result, err := entry.GateResult(gateKey, data); err == nil && shapes.Match(&result.Header) && result.Owner.Admits(owner) {
		result.Tags = entry.Distinct(result.Tags, tags) // its loader may have had fewer, and a page inherits these
		v.AtGate = &result
	}
}

// Validate clears v's entry unless it carries stamp, which its tags call for now.
// MarkedAt is when one of those was last marked stale.
func (s *Settings) Validate(v *View, stamp uint64, markedAt, now entry.Millis) {
	var plausible bool
	v.Header, plausible = v.Plausible(now, now+s.Horizon())
	valid := plausible && stamp != 0 && stamp == v.Stamp
	// An invalidation cannot find a side entry, to leave word of a load under way.
	v.Crowded = v.Side || v.Header.Crowded(valid, now)
	if !valid {
		v.Entry = entry.Entry{}
	} else if v.Predates(markedAt, now) {
		v.Flags |= entry.FlagMarked
	}
}
