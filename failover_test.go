package straws_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/rollback"
)

// These tests force the order of things in a failover. Those on real servers are in internal/servers.

// primary is a server in one life.
type primary struct {
	*straws.MemoryStore
	run  string
	keys sync.Map // that it has been given, and when each expires
}

func newPrimary(run string) *primary {
	return &primary{MemoryStore: straws.NewMemoryStore(straws.MemoryConfig{}), run: run}
}

// replica returns another server that has what p has now, and gets nothing more.
func (p *primary) replica(f *rig.Fleet) *primary {
	next := newPrimary(p.run + "'")
	for key := range p.keys.Range {
		values, err := p.Get(ctx, []string{key.(string)})
		rig.Must(f, err)
		_, err = next.Write(ctx, []straws.Write{{Op: straws.Put, Key: key.(string), Value: values[0], TTL: time.Hour, Force: true}})
		rig.Must(f, err)
		next.keys.Store(key, time.Now().Add(time.Hour))
	}
	return next
}

// address is one client's way to a server. It is that client's store, and its witness.
type address struct {
	server     atomic.Pointer[primary]
	dials      atomic.Uint64
	failOnce   atomic.Bool
	slowChecks atomic.Bool
}

func connect(f *rig.Fleet, p *primary) (straws.Options, *address) {
	a := &address{}
	a.server.Store(p)
	return straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.Store = a }), MaxAge: time.Hour}, a
}

func (a *address) moveTo(p *primary) {
	a.server.Store(p)
	a.dials.Add(1)
}

func (a *address) Get(ctx context.Context, keys []string) ([][]byte, error) {
	if a.failOnce.Swap(false) {
		return nil, errors.New("the proxy has no server")
	}
	return a.server.Load().Get(ctx, keys)
}

func (a *address) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	p := a.server.Load()
	for _, w := range writes {
		p.keys.Store(w.Key, time.Now().Add(w.TTL))
	}
	return p.Write(ctx, writes)
}

func (a *address) Now(context.Context, string) (time.Time, error) { return time.Now(), nil }

func (a *address) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	return a.server.Load().Listen(ctx, channel, ready, hint)
}

func (a *address) Witness() rollback.Witness { return witness{address: a} }

type witness struct {
	unasked
	*address
}

// unasked stands for the methods that one server has no use for.
type unasked = rollback.Witness

func (w witness) Doubts(string) uint64 { return w.dials.Load() }

func (w witness) Leave(context.Context, string) {}

func (w witness) Survey(context.Context, []string) ([]int, error) { return []int{0}, nil }

func (w witness) Testify(ctx context.Context, key string) (said rollback.Testimony, _ error) {
	if w.slowChecks.Load() {
		time.Sleep(10 * time.Millisecond)
	}
	p := w.server.Load()
	values, err := p.Get(ctx, []string{key})
	said.Sign = p.run
	said.Value = values[0]
	if expiry, ok := p.keys.Load(key); ok {
		said.TTL = time.Until(expiry.(time.Time))
	}
	return said, err
}

func (w witness) Mark(ctx context.Context, m entry.Write) ([]byte, error) {
	heads, err := w.Write(ctx, []straws.Write{{Op: straws.Op(m.Op), Key: m.Key, Value: m.Value, TTL: m.TTL, IfHead: m.IfHead}})
	return heads[0], err
}

func TestEverySignOfAnotherServerHasItChecked(t *testing.T) {
	for name, sign := range map[string]func(*rig.Fleet, straws.Options, *address){
		"a new connection": func(_ *rig.Fleet, _ straws.Options, a *address) { a.dials.Add(1) },
		"half a second":    func(*rig.Fleet, straws.Options, *address) { time.Sleep(500 * time.Millisecond) },
		"an error": func(f *rig.Fleet, opts straws.Options, a *address) {
			a.failOnce.Store(true)
			_, _, err := straws.Peek[string](ctx, "other", opts)
			rig.FailsWith(f, err, nil, "no server")
		},
	} {
		for _, inv := range rig.Invalidations {
			t.Run(name+"/"+inv.Name, func(t *testing.T) {
				rig.InMemory(t, func(f *rig.Fleet) {
					first := newPrimary("first")
					opts, a := connect(f, first)
					writer, _ := connect(f, first)
					opts.Tags = rig.Tagged.Tags
					f.Expect("old", "k", rig.Returns("old"), opts)
					second := first.replica(f)
					rig.Must(f, inv.Do(writer.Client, opts))

					a.server.Store(second)
					sign(f, opts, a)
					f.Expect("new", "k", rig.Returns("new"), opts)
					rig.Equal(f, "failovers", opts.Client.Stats().Failovers, 1)
				})
			})
		}
	}
}

func TestAReplyFromBeforeAServerWasVoidedIsAskedForAgain(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		first := newPrimary("first")
		opts, _ := connect(f, first)
		f.Expect("old", "k", rig.Returns("old"), opts)
		second := first.replica(f)
		rig.Must(f, opts.Client.Delete(ctx, "k"))

		newcomer, a := connect(f, second) // it reads the entry and the generation beside its first check
		a.slowChecks.Store(true)
		f.Expect("new", "k", rig.Returns("new"), newcomer)
	})
}

// twoPrimaries has a reader move and load "k" again, while the writer goes on with the old primary for a while.
func twoPrimaries(f *rig.Fleet, meanwhile func(writer straws.Options)) (reader straws.Options) {
	first := newPrimary("first")
	reader, toReader := connect(f, first)
	writer, toWriter := connect(f, first)
	reader.Tags = rig.Tagged.Tags
	writer.Tags = reader.Tags
	f.Expect("old", "k", rig.Returns("old"), reader)
	second := first.replica(f)
	toReader.moveTo(second)
	f.Expect("old", "k", rig.Returns("old"), reader)
	f.Expect("kept", "other", rig.Returns("kept"), straws.Options{Client: reader.Client})

	meanwhile(writer)
	time.Sleep(5 * time.Second)
	toWriter.moveTo(second)
	time.Sleep(6 * time.Second)
	return reader
}

func TestAnIdleWriterRepeatsWhatTheOldPrimaryTook(t *testing.T) {
	for _, inv := range rig.Invalidations {
		t.Run(inv.Name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				reader := twoPrimaries(f, func(writer straws.Options) { rig.Must(f, inv.Do(writer.Client, writer)) })
				f.Expect("new", "k", rig.Returns("new"), reader)
				if inv.Name != "Reset" {
					f.Holds("kept", "other", reader.Client)
				}
			})
		})
	}
}

func TestWhatAVoidingHasMadeUpForIsNotRepeated(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		first := newPrimary("first")
		reader, toReader := connect(f, first)
		writer, toWriter := connect(f, first)
		rig.Must(f, writer.Client.Reset(ctx))
		time.Sleep(2 * time.Second)
		second := first.replica(f)
		toReader.moveTo(second)
		f.Expect("v", "k", rig.Returns("v"), reader)
		time.Sleep(5 * time.Second)
		toWriter.moveTo(second)
		time.Sleep(time.Minute)
		rig.Equal(f, "failovers that the writer has seen", writer.Client.Stats().Failovers, 1)
		f.Holds("v", "k", reader.Client)
	})
}

func TestMoreInvalidationsThanAWriterRemembersBecomeAReset(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		reader := twoPrimaries(f, func(writer straws.Options) {
			rig.Must(f, writer.Client.Delete(ctx, "k"))
			for _, key := range rig.Numbered(1100) {
				rig.Must(f, writer.Client.Delete(ctx, key+strings.Repeat("x", 16_000)))
			}
		})
		f.Expect("new", "k", rig.Returns("new"), reader)
	})
}

func TestASubscriptionFollowsTheNewPrimary(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		first := newPrimary("first")
		opts, a := connect(f, first)
		opts.Local = time.Hour
		rig.Copied(f, "old", opts)
		second := first.replica(f)
		a.moveTo(second)
		f.Expect("v", "other", rig.Returns("v"), opts)
		time.Sleep(time.Second)
		rig.Copied(f, "old", opts)

		writer, _ := connect(f, second)
		rig.Must(f, writer.Client.Delete(ctx, "k"))
		f.Expect("new", "k", rig.Returns("new"), opts)
	})
}
