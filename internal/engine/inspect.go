package engine

import (
	"bytes"
	"cmp"
	"context"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
)

// Stored is what the store holds for a key. Package straws documents the fields, on its Inspection.
type Stored struct {
	entry.Entry // its Value is a copy, and not compressed
	State       string
	StoreKey    string
	Size        int
	Now         entry.Millis
}

// Inspect is straws.Client.Inspect.
func (e *Engine) Inspect(ctx context.Context, key string) (Stored, error) {
	if err := cmp.Or(entry.CheckKeys("key", key), e.workers.Interrupted(ctx)); err != nil {
		return Stored{}, err
	}
	port := e.link.Port(e.monitor.Of(""))
	s := Stored{StoreKey: port.Keys.Entry(key)}
	if err := e.versions.AwaitClock(ctx); err != nil {
		return s, port.Failure(ctx, "Inspect", err)
	}
	reply := port.Get(ctx, []string{s.StoreKey})[0]
	found, damage := entry.Parse(s.StoreKey, reply.Data)
	current := e.versions.Read(ctx, port, found.Tags)
	stamp, err := current.Stamp(found.Tags)
	if err = cmp.Or(reply.Err, err); err != nil {
		return s, port.Failure(ctx, "Inspect", err)
	}

	s.Entry = found
	s.Value = bytes.Clone(found.Value)
	s.Size = len(reply.Data)
	s.Now = e.clock.Now()
	if found.Flags&entry.FlagCompressed != 0 {
		damage = codec.Decompressed(found.Value, e.setup.MaxValueBytes, func(data []byte) error {
			s.Value = bytes.Clone(data)
			return nil
		})
	}
	if s.Value = codec.Bare(s.Value, found.Flags); found.Kind == entry.KindNotFound {
		s.Value = nil
	}
	if found.Predates(current.MarkedAt(found.Tags), s.Now) {
		found.Flags |= entry.FlagMarked
	}

	asStored := entry.Ages{MinAge: entry.Unlimited, MaxAge: entry.Unlimited, NotFoundAge: entry.Unlimited, Draws: true}
	switch verdict := asStored.Judge(&found.Header, s.Now); {
	case damage != nil && s.Size > 0:
		s.State = "damaged"
	case found.Kind == entry.KindNone && found.Ticket == 0: // nothing, or what only holds a place
		s.State = "absent"
	case stamp == 0 || stamp != found.Stamp:
		s.State = "invalidated"
	case verdict == entry.Fresh && found.Leased(s.Now):
		s.State = "refreshing"
	default:
		s.State = [...]string{entry.Fresh: "fresh", entry.Due: "due", entry.Held: "loading", entry.Missing: "expired"}[verdict]
	}
	return s, nil
}
