package straws

import (
	"bytes"
	"cmp"
	"context"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// EntryInfo describes a stored entry, for tools. Times are by the store's
// clock, and zero where they do not apply.
type EntryInfo struct {
	// Ticket is that of the load under way, or zero. LeaseEnd is when it lapses.
	Ticket   uint64
	LeaseEnd time.Time
	// CreatedAt is when the value was stored, NextCheck when readers next draw,
	// and ExpiresAt when it stops being served.
	CreatedAt, NextCheck, ExpiresAt time.Time
	// LoadTime is how long the value took to load.
	LoadTime time.Duration
	// NotFound says that the entry remembers [ErrNotFound] in place of a value.
	NotFound bool
}

// ParseHead describes the entry that starts with head and is stored under
// storeKey. It needs the first [HeadSize] bytes only, and reports whether they
// are an intact header.
func ParseHead(storeKey string, head []byte) (EntryInfo, bool) {
	h, err := entry.ParseHeader(storeKey, head)
	return describeHeader(&h), err == nil
}

func describeHeader(h *entry.Header) EntryInfo {
	return EntryInfo{
		Ticket: h.Ticket, LeaseEnd: h.LeaseEnd.Time(), LoadTime: h.LoadTime, NotFound: h.Kind == entry.KindNotFound,
		CreatedAt: h.CreatedAt.Time(), NextCheck: h.NextCheck.Time(), ExpiresAt: h.ExpiresAt.Time(),
	}
}

// Inspection is what [Client.Inspect] found.
type Inspection struct {
	EntryInfo
	// State is one of "absent", "damaged", "invalidated" (by a tag or a reset),
	// "loading", "expired", "refreshing", "due" and "fresh".
	State string
	// StoreKey is the entry's key in the store, and Now is the store's time.
	StoreKey string
	Now      time.Time
	// Size is the length of the whole entry, and Value the encoded value in it.
	Size  int
	Value []byte
	Tags  []string
}

// Inspect describes what the store holds for key, whatever its type, by the
// ages it was stored with. It changes nothing.
func (c *Client) Inspect(ctx context.Context, key string) (Inspection, error) {
	if err := c.admit(ctx, "key", []string{key}); err != nil {
		return Inspection{}, err
	}
	r := &request{c: c, class: c.class(""), policy: policy{Options: &Options{}, rules: entry.Rules{MinAge: entry.Unlimited, MaxAge: entry.Unlimited, NotFoundAge: entry.Unlimited, Draws: true}}}
	in := Inspection{StoreKey: c.keys.Entry(key)}
	if _, err := c.generation.Await(ctx, c.host.Uptime(), 0); err != nil { // for the clock
		return in, c.storeFailure(ctx, "Inspect", err)
	}
	reply := r.readKeys(ctx, []string{in.StoreKey})[0]
	e, damage := entry.Parse(in.StoreKey, reply.Data)
	vs := r.readVersions(ctx, e.Tags)
	stamp, err := vs.stamp(e.Tags)
	if err = cmp.Or(reply.Err, err); err != nil {
		return in, c.storeFailure(ctx, "Inspect", err)
	}

	now := c.clock.Now()
	in.EntryInfo, in.Now, in.Size, in.Value, in.Tags = describeHeader(&e.Header), now.Time(), len(reply.Data), bytes.Clone(e.Value), e.Tags
	switch verdict := r.rules.Judge(&e.Header, now); {
	case len(reply.Data) == 0:
		in.State = "absent"
	case damage != nil:
		in.State = "damaged"
	case stamp != e.Stamp:
		in.State = "invalidated"
	case verdict == entry.Fresh && e.Ticket != 0 && now < e.LeaseEnd:
		in.State = "refreshing"
	default:
		in.State = [...]string{entry.Fresh: "fresh", entry.Due: "due", entry.Held: "loading", entry.Missing: "expired"}[verdict]
	}
	return in, nil
}
