package straws

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"time"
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
	h, err := parseHeader(storeKey, head)
	return h.info(), err == nil
}

func (h *header) info() EntryInfo {
	return EntryInfo{
		Ticket: h.ticket, LeaseEnd: h.leaseEnd.time(), LoadTime: h.loadTime, NotFound: h.kind == kindNotFound,
		CreatedAt: h.createdAt.time(), NextCheck: h.nextCheck.time(), ExpiresAt: h.expiresAt.time(),
	}
}

func (m millis) time() time.Time {
	if m == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(m)).UTC()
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
	const unlimited = math.MaxInt64 / 4
	r := &request{c: c, class: c.class(""), policy: policy{Options: &Options{NotFoundAge: math.MaxInt64}, minAge: unlimited, maxAge: unlimited}}
	in := Inspection{StoreKey: c.keys.entry(key)}
	if _, err := c.awaitGeneration(ctx, c.host.Uptime(), 0); err != nil { // for the clock
		return in, c.storeFailure(ctx, "Inspect", err)
	}
	reply := r.readKeys(ctx, []string{in.StoreKey})[0]
	e, damage := parseEntry(in.StoreKey, reply.Data)
	vs := r.readVersions(ctx, e.tags)
	stamp, err := vs.stamp(e.tags)
	if err = cmp.Or(reply.Err, err); err != nil {
		return in, c.storeFailure(ctx, "Inspect", err)
	}

	now := c.clock.now()
	in.EntryInfo, in.Now, in.Size, in.Value, in.Tags = e.info(), now.time(), len(reply.Data), bytes.Clone(e.value), e.tags
	switch verdict := r.judge(&e.header, now); {
	case len(reply.Data) == 0:
		in.State = "absent"
	case damage != nil:
		in.State = "damaged"
	case stamp != e.stamp:
		in.State = "invalidated"
	case verdict == fresh && e.ticket != 0 && now < e.leaseEnd:
		in.State = "refreshing"
	default:
		in.State = [...]string{fresh: "fresh", due: "due", held: "loading", missing: "expired"}[verdict]
	}
	return in, nil
}
