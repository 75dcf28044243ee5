package straws

import (
	"context"
	"time"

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
	stored, err := c.engine().Inspect(ctx, key)
	if err != nil {
		return Inspection{StoreKey: stored.StoreKey}, err
	}
	return Inspection{
		EntryInfo: describeHeader(&stored.Header),
		State:     stored.State, StoreKey: stored.StoreKey, Now: stored.Now.Time(),
		Size: stored.Size, Value: stored.Value, Tags: stored.Tags,

		Compressed: stored.Flags&entry.FlagCompressed != 0,
		Failures:   int(stored.Failures),
		Crowded:    stored.Crowded(true, stored.Now),
	}, nil
}
