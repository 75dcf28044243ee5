package straws

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
)

// A namespace has a version, its generation, and so has each tag. Reset and
// DeleteTag remove one. It is replaced by a random one and never comes back,
// so eviction is just one more invalidation.

// generationLife is the least time for which the generation key is kept.
const generationLife = entry.Millis(24 * time.Hour / time.Millisecond)

// justNow is how long the generation that a call has read is as good as new.
const justNow = 50 * time.Millisecond

var errVersionsChanging = errors.New("the generation or a tag keeps changing")

// versions is the generation and the versions of some tags, as read.
type versions struct {
	generation link.Reply
	tags       map[string]link.Reply
}

func (vs *versions) setTags(tags []string, replies []link.Reply) {
	if len(tags) > 0 {
		vs.tags = make(map[string]link.Reply, len(tags))
	}
	for i, tag := range tags {
		vs.tags[tag] = replies[i]
	}
}

// stamp returns what an entry with these tags must carry to be valid. It is
// zero if a version does not exist or was not read.
func (vs *versions) stamp(tags []string) (uint64, error) {
	stamp, err := entry.ParseVersion(vs.generation.Data).ID, vs.generation.Err
	for _, tag := range tags {
		reply := vs.tags[tag]
		stamp = entry.Mix(stamp, entry.ParseVersion(reply.Data).ID)
		if reply.Err != nil {
			err = reply.Err
		}
	}
	return stamp, err
}

func (c *Client) appendTagKeys(keys, tags []string) []string {
	for _, tag := range tags {
		keys = append(keys, c.keys.Tag(tag))
	}
	return keys
}

// readVersions reads the generation and the tags afresh.
func (r *request) readVersions(ctx context.Context, tags []string) versions {
	c := r.c
	asOf := c.clock.Moment()
	replies := r.readKeys(ctx, c.appendTagKeys([]string{c.keys.Generation}, tags))
	vs := versions{generation: replies[0]}
	vs.setTags(tags, replies[1:])
	if vs.generation.Err == nil {
		c.generation.Learn(vs.generation.Data, asOf)
	}
	return vs
}

// pin returns the stamp for a load that is about to begin, of an entry at
// storeKey. It creates the versions that do not exist, and sees to it that all
// of them outlive an entry kept for life. Unless exact, it does not wait for a
// server other than the entry's to confirm the generation.
func (r *request) pin(ctx context.Context, storeKey string, life entry.Millis, exact bool) (uint64, error) {
	c := r.c
	var vs versions
	known, ok := c.generation.LastKnown(storeKey)
	if just, recent := c.generation.Recent(c.host.Uptime(), justNow, max(r.began.Tick, c.generation.Floor())); recent {
		known, ok, exact = just, true, false
	}
	if ok && !exact {
		vs.generation.Data = known
		vs.setTags(r.Tags, r.readKeys(ctx, c.appendTagKeys(nil, r.Tags)))
	} else {
		vs = r.readVersions(ctx, r.Tags)
	}
	for range 6 {
		stamp, err := vs.stamp(r.Tags)
		if err != nil {
			return 0, err
		}
		writes, tags := r.upkeep(&vs, life)
		if len(writes) == 0 {
			return stamp, nil
		}
		asOf := c.clock.Moment()
		for i, reply := range r.write(ctx, writes) {
			switch {
			case reply.Err != nil && stamp != 0:
				return stamp, nil // at worst the entry is invalidated early
			case reply.Err != nil:
				return 0, reply.Err
			case writes[i].Key == c.keys.Generation:
				vs.generation = reply
				c.generation.Learn(reply.Data, asOf)
			default:
				vs.tags[tags[i]] = reply
			}
		}
		if c.racy && stamp == 0 && c.workers.Sleep(c.cfg.Settle) {
			vs = r.readVersions(ctx, r.Tags)
		}
	}
	return 0, errVersionsChanging
}

// upkeep returns the writes that bring vs nearer to what pin needs, and the
// tag that each is for.
func (r *request) upkeep(vs *versions, life entry.Millis) (writes []link.Write, tags []string) {
	c := r.c
	now := c.clock.Now()
	add := func(key, tag string, data []byte, ttl entry.Millis) {
		v := entry.ParseVersion(data)
		if v.ID != 0 && v.Until >= now+life {
			return
		}
		w := link.Write{Op: link.Put, Key: key, IfHead: entry.HeadOf(data), TTL: ttl.Duration()}
		switch {
		case len(data) == 0:
			// A version is never written on the condition that the key is
			// absent: repeated by a retry, that write could undo a DeleteTag.
			// First comes a placeholder, which is no version.
			w.Value = binary.BigEndian.AppendUint64(nil, c.host.ID())
		case v.ID == 0:
			w.Value = entry.Version{ID: c.host.ID(), Until: now + ttl}.Encode()
		default:
			w.Value = entry.Version{ID: v.ID, Until: now + ttl}.Encode()
		}
		writes, tags = append(writes, w), append(tags, tag)
	}
	add(c.keys.Generation, "", vs.generation.Data, max(2*life, generationLife))
	for _, tag := range r.Tags {
		add(c.keys.Tag(tag), tag, vs.tags[tag].Data, 2*life)
	}
	return writes, tags
}

// life returns the longest that an entry of this age can be kept, counted from
// before its load.
func (p *policy) life(maxAge entry.Millis) entry.Millis {
	kept := maxAge + entry.ToMillis(p.Jitter) + entry.ToMillis(p.StaleIfError)
	return max(kept, entry.ToMillis(p.NotFoundAge)) + min(entry.ToMillis(p.timeout()), entry.ToMillis(time.Hour)) + 1000
}
