package rules

import (
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// FlightEventKind says what has happened to a flight, and which fields of the event are set.
type FlightEventKind uint8

// The kinds of event.
const (
	Came      FlightEventKind = iota // a caller; Urgent
	Left                             // a caller; Urgent, Background
	Hinted                           // the entry may have changed
	Woke                             // it is time to start, or a Wait or a Wake has come due
	Saw                              // View
	Wrote                            // Head, Applied, Resent, Err
	Permitted                        // its load may run
	Shed                             // its load may not; Err, if the callers are to fail
	Pinned                           // Versions, unless the flight is Unwritable
	Loaded                           // Result
	Stamped                          // Stamp
	Closed                           // the client
	Orphaned                         // its leader has left, and its loader may not start without that
)

// FlightEvent is something that has happened to a flight.
type FlightEvent struct {
	Kind       FlightEventKind
	Urgent     bool // the caller has no old value to fall back on
	Background bool // it wants the load to go on without it

	Applied bool   // the write left what it meant to
	Resent  bool   // a second copy of it may yet arrive
	Head    []byte // that the key has now, or after an error would have if the write landed
	Err     error

	View     *View
	Versions Versions
	Stamp    uint64
	Result   *Result
}

// Reply returns the event for w, to which the store answered with head or err.
func Reply(w *entry.Write, head []byte, err error, resent bool) FlightEvent {
	if err != nil {
		return FlightEvent{Kind: Wrote, Head: w.Leaves(), Err: err}
	}
	return FlightEvent{Kind: Wrote, Head: head, Applied: w.Left(head), Resent: resent}
}

// Versions is the generation and the versions of some tags.
type Versions interface {
	// Stamp returns what a valid entry with these tags carries, or zero if none is valid.
	Stamp(tags []string) (uint64, error)
}

// Health is what the breakers say about the server of a key.
type Health uint8

// The kinds of health.
const (
	Up Health = iota
	ReadOnly
	Down
)

// Facts is how things stand when an event comes. Came, Left and Hinted need only Now.
type Facts struct {
	host.Moment
	Now       entry.Millis // by the store's clock
	Random    uint64       // not zero
	Health    Health
	RoundTrip time.Duration
	Hearing   bool // hints are arriving
	BatchSize int  // of the flights that share its round trips
}

// Action is what a flight asks for. The first in this list are the most pressing.
type Action uint8

// The actions, and the events that they end in.
const (
	Nothing Action = iota // the flight goes on waiting
	Write                 // Wrote
	Stamp                 // Stamped
	Pin                   // Pinned
	Read                  // Saw
	Queue                 // Permitted or Shed
	Load                  // Loaded; meanwhile it is a Wait too
	Wait                  // Woke
)

// Notes is a set of things to do or count that need no reply.
type Notes uint16

// The notes.
const (
	Answer    Notes = 1 << iota // give the callers the Outcome
	Slow                        // those who have an old value had better take it
	Wake                        // send Woke now
	Listen                      // subscribe to hints
	NoLoad                      // it no longer needs the permit that it asked for
	Replaced                    // the key has a new value, or none any more
	DrawWon                     // it is about to refresh
	DrawLost                    // another process is
	TookOver                    // from a holder whose lease had ended
	NotStored                   // an invalidation kept its result out of the store
)

// Effects is what one step calls for.
type Effects struct {
	Do    Action
	Notes Notes
	Until time.Duration // the uptime at which a Wait ends; zero if it does not
	Write entry.Write
	Then  *entry.Entry // follows Write.Value; it may be large, so it is encoded outside the step
}

// Encode returns the whole of the write.
func (e *Effects) Encode() entry.Write {
	w := e.Write
	if e.Then != nil {
		w.Value = e.Then.Encode(w.Key)
		if len(e.Write.Value) > 0 {
			w.Value = slices.Concat(e.Write.Value, w.Value)
		}
	}
	return w
}

// Reach is who may have a result. Each includes those before it.
type Reach uint8

// The reaches.
const (
	Leader  Reach = iota // the caller that started the flight
	Waiters              // all who wait for the flight
	Fleet                // those who wait at the gate too
	Store                // later callers too
)

// Result is what a loader gave for one key: an Entry with no id or stamp, or if
// that is of KindNone, a failure.
type Result struct {
	entry.Entry
	Err                  error
	Reach                Reach
	Linger               entry.Millis // how long past its age the entry is of use
	Life                 entry.Millis // how long its versions must last, if Terms.Life is too short
	Interrupted          bool         // its failure may be due to its leader or its client, so others try for themselves
	Blameless            bool         // it surely is, so it does not count against the key
	Outdates             bool         // it shows that the stored value is no longer right, even if it cannot replace that
	DontStore, DontShare bool         // the loader said so
	Parts                []Part       // those that gave it some of its added tags
	// TransactionKey is where in its context the loader has asked for a transaction, or nil. Reach is then Leader.
	TransactionKey any
	// Unencoded is the loader's own value, in place of an Entry.Value that would not give it back.
	// Reach is then Leader.
	Unencoded any
}

// Refutes reports whether r, which may be nil, is a failure that no old value may stand in for.
func (r *Result) Refutes() bool { return r != nil && r.Kind == entry.KindNone && r.Outdates }

// Part is a cached value that a loader has read.
type Part struct {
	Tags  []string
	Stamp uint64
}

// Outcome is what a flight has for its callers.
type Outcome struct {
	*Result       // nil if it has nothing, and they are to go another round
	Next    Way   // the best that they may take in that round
	Refusal error // the queue had no room for the load
	Found   bool  // the Result was in the store, and is not from a load in this process

	Stamp uint64      // that the Result has in the store, or would have; zero if it has none
	AsOf  host.Moment // from before the read or the load
	// Checked, if set, says that only the callers which began before it may take the Result.
	// It is for what no ticket vouches for: a value that was read, or tags that the loader added.
	Checked host.Tick
	// Keep says that the store could not take the Result. For a while, callers that
	// cannot use the store either may have it.
	Keep bool
}
