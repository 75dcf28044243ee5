package straws

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
)

// EntryInfo describes a stored entry, for tools. Times are by the store's
// clock, and zero where they do not apply.
type EntryInfo struct {
	// Ticket identifies the load under way, and is zero if there is none. LeaseEnd is
	// when another process may take that load over, unless it is renewed.
	Ticket   uint64
	LeaseEnd time.Time
	// CreatedAt is when the value was stored, NextCheck when a read next has it refreshed,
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
	info := EntryInfo{
		Ticket: h.Ticket, LoadTime: h.LoadTime, NotFound: h.Kind == entry.KindNotFound,
		CreatedAt: h.CreatedAt.Time(), NextCheck: h.NextCheck.Time(), ExpiresAt: h.ExpiresAt.Time(),
	}
	if h.Ticket != 0 {
		info.LeaseEnd = h.LeaseEnd.Time()
	}
	return info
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

	// Compressed says that the value is stored compressed. Value is not.
	Compressed bool
	// Failures is how many loads in a row have failed to replace the value.
	Failures int
	// Crowded says that the key was invalidated during a recent load. Its loads are then
	// counted, so that no more than three run at once.
	Crowded bool
}

// Inspect describes what the store holds for key, whatever its type, by the
// ages it was stored with. It changes nothing.
func (c *Client) Inspect(ctx context.Context, key string) (Inspection, error) {
	if err := cmp.Or(checkKeys("key", key), c.interrupted(ctx)); err != nil {
		return Inspection{}, err
	}
	in := Inspection{StoreKey: c.keys.Entry(key)}
	port := c.meter("").port
	if err := c.versions.AwaitClock(ctx); err != nil {
		return in, c.storeFailure(ctx, "Inspect", err)
	}
	reply := port.Get(ctx, []string{in.StoreKey})[0]
	e, damage := entry.Parse(in.StoreKey, reply.Data)
	current := c.versions.Read(ctx, port, e.Tags)
	stamp, err := current.Stamp(e.Tags)
	if err = cmp.Or(reply.Err, err); err != nil {
		return in, c.storeFailure(ctx, "Inspect", err)
	}

	now := c.clock.Now()
	in.EntryInfo = describeHeader(&e.Header)
	in.Now = now.Time()
	in.Size = len(reply.Data)
	in.Value = bytes.Clone(e.Value)
	in.Tags = e.Tags
	in.Compressed = e.Flags&entry.FlagCompressed != 0
	in.Failures = int(e.Failures)
	in.Crowded = e.Crowded(true, now)
	if in.Compressed {
		damage = codec.Decompressed(e.Value, c.cfg.MaxValueBytes, func(data []byte) error {
			in.Value = bytes.Clone(data)
			return nil
		})
	}
	if e.Predates(current.MarkedAt(e.Tags), now) {
		e.Flags |= entry.FlagMarked
	}
	ages := entry.Ages{MinAge: entry.Unlimited, MaxAge: entry.Unlimited, NotFoundAge: entry.Unlimited, Draws: true}
	switch verdict := ages.Judge(&e.Header, now); {
	case damage != nil && len(reply.Data) > 0:
		in.State = "damaged"
	case e.Kind == entry.KindNone && e.Ticket == 0: // nothing, or what only holds a place
		in.State = "absent"
	case stamp == 0 || stamp != e.Stamp:
		in.State = "invalidated"
	case verdict == entry.Fresh && e.Leased(now):
		in.State = "refreshing"
	default:
		in.State = [...]string{entry.Fresh: "fresh", entry.Due: "due", entry.Held: "loading", entry.Missing: "expired"}[verdict]
	}
	return in, nil
}

// outlineLife is how long the field names of a type stay in the store.
const outlineLife = 24 * time.Hour

// storeOutline leaves the field names of e's type for the inspect command, since
// entries do without them. It writes twice a day at most, and in the background.
func (j *job) storeOutline(e *entry.Entry) {
	c := j.client
	cdc, builtin := j.codec().(*builtinCodec)
	if _, onRedis := c.cfg.Store.(*RedisStore); !onRedis || !builtin || cdc.name == "json" || e.Kind != entry.KindValue {
		return
	}
	uptime := c.clock.Uptime()
	if at, known := j.coder.outlinedAt.Load(e.Shape); known && uptime-at.(time.Duration) < outlineLife/2 {
		return
	}
	j.coder.outlinedAt.Store(e.Shape, uptime)
	if outline := codec.OutlineOf(j.coder.pointer, e.Flags&entry.FlagExact != 0 || cdc.name != "msgpack"); outline != nil {
		data, _ := json.Marshal(outline) // it holds nothing but strings
		w := entry.Write{Op: entry.Put, Key: c.keys.Outline(e.Shape), Value: data, TTL: outlineLife, Force: true}
		c.workers.Go(func() { j.meter.port.Write(c.workers.Context(), []entry.Write{w}) })
	}
}
