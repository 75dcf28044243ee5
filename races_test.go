package straws_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rig"
)

// The races in the layers around the rules are played by whole clients.
// testdata/races/README.md has the words.
func TestRaces(t *testing.T) {
	rig.CheckTranscripts(t, "testdata/races", func(t *testing.T, text string) (got string) {
		rig.InMemory(t, func(f *rig.Fleet) {
			s := &stage{Fleet: f, actors: map[string]*actor{}, loaders: map[string]chan []string{}}
			got = rig.PlayTranscript(text, s.play)
			for _, a := range s.actors {
				a.letGo()
			}
		})
		return got
	})
}

// stage is the clients of a transcript, and an origin that each invalidation changes.
type stage struct {
	*rig.Fleet
	actors map[string]*actor

	mu       sync.Mutex
	revision int
	loaders  map[string]chan []string // that are running, by names such as "A.page"
	effects  []string
}

func (s *stage) say(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.effects = append(s.effects, fmt.Sprintf(format, args...))
}

func (s *stage) play(line string) []string {
	words := strings.Fields(strings.ReplaceAll(line, ",", ""))
	s.mu.Lock()
	loader := s.loaders[words[0]]
	s.mu.Unlock()
	if d, err := time.ParseDuration(words[0]); err == nil {
		time.Sleep(d)
	} else if loader != nil {
		loader <- words[1:]
	} else {
		s.actor(words[0]).do(words[1], words[2:])
	}
	time.Sleep(10 * time.Millisecond) // for round trips that wait for company
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	effects := s.effects
	s.effects = nil
	// Clients run side by side, and so do calls and flights. What calls return comes last.
	order := func(effect string) string {
		return effect[:1] + strconv.FormatBool(strings.HasPrefix(effect[1:], "'s"))
	}
	slices.SortStableFunc(effects, func(a, b string) int { return cmp.Compare(order(a), order(b)) })
	return effects
}

var errRefused = errors.New("connection refused")

// actor is a client, and its connection to the store.
type actor struct {
	*straws.MemoryStore
	stage  *stage
	name   string
	client *straws.Client

	// The stage's mutex guards these.
	down    bool
	holding string // what it is to hold up next, such as "the write to tag t"
	held    chan struct{}
	first   map[string]straws.Write // to each key
}

func (s *stage) actor(name string) *actor {
	if s.actors[name] == nil {
		a := &actor{MemoryStore: s.Connect().(*straws.MemoryStore), stage: s, name: name, first: map[string]straws.Write{}}
		a.client, s.actors[name] = s.Client(func(cfg *straws.Config) { cfg.Store, cfg.StoreTimeout = a, time.Minute }), a
	}
	return s.actors[name]
}

func (a *actor) do(verb string, words []string) {
	s, rest := a.stage, strings.Join(words, " ")
	s.mu.Lock()
	defer s.mu.Unlock()
	switch verb {
	case "gets":
		go a.get(ctx, words)
	case "calls":
		s.revision++
		go func() {
			err := map[string]func(context.Context, ...string) error{
				"Delete": a.client.Delete, "DeleteTag": a.client.DeleteTag, "MarkTagStale": a.client.MarkTagStale,
				"Shutdown": func(ctx context.Context, _ ...string) error { return a.client.Shutdown(ctx) },
			}[words[0]](ctx, words[1:]...)
			s.say("%s's %s returns %v", a.name, words[0], err)
		}()
	case "holds":
		a.holding, a.held = rest, make(chan struct{})
	case "lets":
		go a.letGo()
	case "repeats":
		go func(w straws.Write) { _, _ = a.Write(ctx, []straws.Write{w}) }(a.first[strings.TrimPrefix(rest, "its first write to ")])
	case "loses", "regains":
		a.down = verb == "loses"
	default:
		s.Errorf("no transcript has %q", verb)
	}
}

func (a *actor) letGo() {
	a.stage.mu.Lock()
	defer a.stage.mu.Unlock()
	if a.held != nil {
		close(a.held)
		a.held = nil
	}
}

// get calls Cache. The words are its key, and then its options.
func (a *actor) get(ctx context.Context, words []string) string {
	key, has := words[0], func(word string) bool { return slices.Contains(words[1:], word) }
	opts := straws.Options{Client: a.client, Background: true}
	if i := slices.Index(words, "tagged"); i >= 0 {
		opts.Tags = words[i+1 : i+2]
	}
	if has("locally") {
		opts.Local = time.Minute
	}
	if has("briefly") {
		opts.MaxAge = time.Second
	}
	if has("json") {
		opts.Codec = straws.JSONCodec()
	}
	var source straws.Source
	ctx = straws.WithReport(ctx, func(r straws.Report) { source = r.Source })
	value, err := straws.Cache(ctx, key, func(ctx context.Context) (string, error) { return a.load(ctx, key) }, opts)
	if err == nil {
		a.stage.say("%s's call for %s returns %q, from %v", a.name, key, value, source)
	}
	return value
}

// load is a loader that does as the transcript says.
func (a *actor) load(ctx context.Context, key string) (string, error) {
	s, name, orders := a.stage, a.name+"."+key, make(chan []string)
	s.mu.Lock()
	value := fmt.Sprint("revision ", s.revision)
	s.loaders[name] = orders
	s.mu.Unlock()
	s.say("%s begins, and reads %s", name, value)
	for {
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case words := <-orders:
			switch words[0] {
			case "gets":
				value = "made of " + a.get(ctx, words[1:])
			case "adds":
				rig.Must(s, straws.AddTags(ctx, words[len(words)-1]))
			case "asks":
				previous, ok := straws.Previous[string](ctx)
				value = cmp.Or(previous, value)
				s.say("%s is given %q, %t", name, previous, ok)
			default:
				return value, nil
			}
		}
	}
}

// inWords names the store keys that transcripts tell of.
func inWords(storeKey string) string {
	parts := strings.Split(storeKey, ":")
	last := parts[len(parts)-1]
	switch kind := parts[2]; {
	case kind == "d" && !strings.HasSuffix(storeKey, "}"):
		return "the log"
	default:
		return map[string]string{"e": last, "s": "the side entry of " + last, "t": "tag " + last}[kind]
	}
}

// pause blocks if this is what the actor is to hold up, and reports whether the store is within reach.
func (a *actor) pause(what, storeKey string) bool {
	a.stage.mu.Lock()
	held, down, now := a.held, a.down, a.holding == what+" "+inWords(storeKey)
	if now {
		a.holding = ""
	}
	a.stage.mu.Unlock()
	if now {
		a.stage.say("%s is held up at %s %s", a.name, what, inWords(storeKey))
		<-held
	}
	return !down
}

func (a *actor) Get(ctx context.Context, keys []string) ([][]byte, error) {
	values, _ := a.MemoryStore.Get(ctx, keys) // it cannot fail
	for _, key := range keys {
		if !a.pause("the reply about", key) {
			return nil, errRefused
		}
	}
	return values, nil
}

func (a *actor) Write(ctx context.Context, writes []straws.Write) (heads [][]byte, _ error) {
	for _, w := range writes {
		if !a.pause("the write to", w.Key) {
			return nil, errRefused
		}
		before := a.stage.Raw(w.Key)
		head, _ := a.MemoryStore.Write(ctx, []straws.Write{w}) // it cannot fail
		heads = append(heads, head[0])
		if name, after := inWords(w.Key), a.stage.Raw(w.Key); name != "" && contents(w.Key, before) != contents(w.Key, after) {
			a.stage.say("%s leaves %s with %s", a.name, name, contents(w.Key, after))
			a.stage.mu.Lock()
			if _, known := a.first[name]; !known {
				a.first[name] = w
			}
			a.stage.mu.Unlock()
			a.pause("the reply to its write to", w.Key)
		}
	}
	return heads, nil
}

func contents(storeKey string, data []byte) string {
	e, damage := entry.Parse(storeKey, data)
	version := entry.ParseVersion(data)
	switch {
	case len(data) == 0:
		return "nothing"
	case inWords(storeKey) == "the log":
		return "one more deletion"
	case version.MarkedAt != 0:
		return "a version that is marked stale"
	case version.ID != 0:
		return "a version"
	case damage != nil:
		return "a placeholder"
	case e.Ticket != 0:
		return "a ticket"
	case e.Kind == entry.KindNone:
		return "a tombstone"
	}
	return "a value"
}
