package straws_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// request hands out strings as fasthttp does: they hold until it ends.
type request struct{ buffers [][]byte }

func (r *request) text(text string) string {
	buffer := []byte(text)
	r.buffers = append(r.buffers, buffer)
	return unsafe.String(&buffer[0], len(buffer))
}

func (r *request) list(texts ...string) []string {
	for i := range texts {
		texts[i] = r.text(texts[i])
	}
	return texts
}

// inRequest runs handle, and overwrites its strings once the client has gone quiet.
func inRequest(handle func(*request)) {
	r := &request{}
	handle(r)
	synctest.Wait()
	for _, buffer := range r.buffers {
		copy(buffer, strings.Repeat("?", len(buffer)))
	}
}

func echoKeys(_ context.Context, keys []string) (map[string]string, error) {
	values := map[string]string{}
	for _, key := range keys {
		values[key] = "of " + key
	}
	return values, nil
}

type placeKey struct {
	Shelf int
	name  string
}

func TestARefreshHasItsOwnKeyTagsAndName(t *testing.T) {
	options := func(r *request, c *straws.Client) straws.Options {
		return straws.Options{Client: c, Name: r.text("item"), Tags: r.list("red"), MaxLoads: 1}
	}
	for name, test := range map[string]struct {
		key  string
		call func(*rig.Fleet, *request, straws.Options) error
	}{
		"Cache": {"k", func(_ *rig.Fleet, r *request, opts straws.Options) error {
			_, err := straws.Cache(context.WithValue(ctx, userKey{}, r.text("k")), r.text("k"), func(ctx context.Context) (string, error) {
				return fmt.Sprint("of ", ctx.Value(userKey{})), nil
			}, opts)
			return err
		}},
		"CacheMany": {"k", func(_ *rig.Fleet, r *request, opts straws.Options) error {
			_, err := straws.CacheMany(ctx, r.list("k"), echoKeys, opts)
			return err
		}},
		"Get": {"item:k", func(f *rig.Fleet, r *request, opts straws.Options) error {
			tags := opts.Tags
			opts.Tags = nil
			_, err := newClass(f, straws.ClassConfig[string, string]{Options: opts, LoadMany: echoKeys, TagsOf: func(string) []string { return tags }}).Get(ctx, r.text("k"))
			return err
		}},
		"GetMany": {"item:0:k", func(f *rig.Fleet, r *request, opts straws.Options) error {
			_, err := newClass(f, straws.ClassConfig[placeKey, string]{
				Options: opts, Load: func(_ context.Context, key placeKey) (string, error) { return "of " + key.name, nil },
			}).GetMany(ctx, []placeKey{{name: r.text("k")}})
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				inRequest(func(r *request) { rig.Must(f, straws.Set(ctx, r.text(test.key), "old", options(r, c))) })
				rig.Must(f, c.MarkStale(ctx, test.key))
				inRequest(func(r *request) { rig.Must(f, test.call(f, r, options(r, c))) })
				time.Sleep(time.Second)
				f.Holds("of k", test.key, c)
				rig.Equal(f, "tags and names", fmt.Sprint(f.State(c, test.key).Tags, slices.Sorted(maps.Keys(c.StatsByName()))), "[red] [ item]")

				rig.Must(f, c.DeleteTag(ctx, "red"))
				f.Holds("", test.key, c)
				waiting, cancel := context.WithTimeout(ctx, time.Second)
				defer cancel()
				rig.Must(f, c.Shutdown(waiting))
			})
		})
	}
}

func TestWhatIsKeptForAKeyIsNotFoundByTheNextKeyInItsBuffer(t *testing.T) {
	for _, local := range []time.Duration{0, time.Hour} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts, buffer := straws.Options{Client: f.Client(), Local: local}, make([]byte, 5)
			class := newClass(f, straws.ClassConfig[string, string]{Options: opts, LoadMany: echoKeys})
			for i := range 1500 {
				key := fmt.Sprintf("u%04d", i)
				copy(buffer, key)
				gets(f, "of "+key, class, unsafe.String(&buffer[0], len(buffer)))
				f.Expect(key, unsafe.String(&buffer[0], len(buffer)), rig.Returns(key), opts)
				synctest.Wait()
			}
		})
	}
}

func TestAClassAndAClientHaveTheirOwnSettings(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		var c *straws.Client
		var class *straws.Class[string, string]
		inRequest(func(r *request) {
			c = f.Client(log.Attach, func(cfg *straws.Config) { cfg.Namespace, cfg.MaxValueBytes = r.text("shop"), 8 })
			class = newClass(f, straws.ClassConfig[string, string]{Options: straws.Options{Client: c, Name: r.text("user"), Tags: r.list("red")}, LoadMany: echoKeys})
		})
		gets(f, "of k", class, "k")
		rig.Equal(f, "tags", fmt.Sprint(f.State(c, "user:k").Tags), "[red]")
		gets(f, "of a large key", class, "a large key")
		rig.Equal(f, "lines", log.Count("namespace=shop name=user"), 1)
	})
}

func TestTheBacklogHasItsOwnKeysAndTags(t *testing.T) {
	for name, invalidate := range map[string]func(*straws.Client, *request) error{
		"Delete":       func(c *straws.Client, r *request) error { return c.Delete(ctx, r.list("k")...) },
		"DeleteTag":    func(c *straws.Client, r *request) error { return c.DeleteTag(ctx, r.list("red")...) },
		"MarkStale":    func(c *straws.Client, r *request) error { return c.MarkStale(ctx, r.list("k")...) },
		"MarkTagStale": func(c *straws.Client, r *request) error { return c.MarkTagStale(ctx, r.list("red")...) },
		"Set": func(c *straws.Client, r *request) error {
			return straws.Set(ctx, r.text("k"), "new", straws.Options{Client: c})
		},
	} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, link := f.Faulty()
			rig.Must(f, straws.Set(ctx, "k", "old", straws.Options{Client: c, Tags: []string{"red"}}))
			link.Down.Store(true)
			inRequest(func(r *request) { rig.FailsWith(f, invalidate(c, r), nil, "the store failed") })
			link.Down.Store(false)
			time.Sleep(2 * time.Second)
			rig.Equal(f, "fresh after "+name, f.State(c, "k").State == "fresh", false)
		})
	}
}

// bytesCodec gives out the very bytes of the value.
type bytesCodec struct{}

func (bytesCodec) Name() string                  { return "bytes" }
func (bytesCodec) Marshal(v any) ([]byte, error) { return *v.(*[]byte), nil }

func (bytesCodec) Unmarshal(data []byte, v any) error {
	*v.(*[]byte) = slices.Clone(data)
	return nil
}

func TestALoadersTagsAndValueAreCopied(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		f.Expect("v", "k", func(ctx context.Context) (_ string, err error) {
			inRequest(func(r *request) { err = straws.AddTags(ctx, r.list("red")...) })
			return "v", err
		}, straws.Options{Client: c})
		rig.Equal(f, "tags", fmt.Sprint(f.State(c, "k").Tags), "[red]")

		link.Down.Store(true) // the result is kept
		buffer := []byte("old")
		for range 2 {
			got, err := straws.Cache(ctx, "bytes", rig.Returns(buffer), straws.Options{Client: c, Codec: bytesCodec{}})
			rig.Equal(f, "value", fmt.Sprint(string(got), err), "old<nil>")
			copy(buffer, "???")
		}
	})
}

func TestAMemoryStoreHasItsOwnKeys(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		inRequest(func(r *request) { f.Plant(r.text("k"), []byte("v")) })
		rig.Equal(f, "value", string(f.Raw("k")), "v")
	})
}

func TestAKeyThatIsChangedThroughItsPointerIsNotLoaded(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c := f.Client(log.Attach)
		type query = *atomic.Value // only to keep the race detector from seeing the caller's mistake
		text := func(q query) string { return q.Load().(string) }
		class := newClass(f, straws.ClassConfig[query, string]{
			Options: straws.Options{Client: c}, Key: text,
			LoadMany: func(_ context.Context, queries []query) (map[query]string, error) {
				if len(queries) != 1 {
					return nil, errors.New("asked for a key that has changed")
				}
				return map[query]string{queries[0]: "of " + text(queries[0])}, nil
			},
		})
		reused, steady := new(atomic.Value), new(atomic.Value)
		reused.Store("alice")
		steady.Store("carol")
		rig.Must(f, class.SetMany(ctx, map[query]string{reused: "old", steady: "old"}))
		rig.Must(f, class.MarkStale(ctx, reused, steady))
		_, err := class.GetMany(ctx, []query{reused, steady})
		rig.Must(f, err)
		reused.Store("bobby")
		time.Sleep(time.Second)
		f.Holds("old", "item:alice", c)
		f.Holds("of carol", "item:carol", c)
		rig.Equal(f, "lines", log.Count("what a key points to was changed"), 1)
	})
}
