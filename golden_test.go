package straws_test

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/strawshttp"
	"github.com/drawstraws/straws/strawsproto"
)

// goldenOrder must not change: entries in testdata carry its fingerprint.
type goldenOrder struct {
	ID     int64 `json:"id"`
	Placed time.Time
	Lines  []goldenLine
	Notes  map[string]string
	Parent *goldenOrder
}

type goldenLine struct {
	SKU   [2]byte
	Price float64
}

var order = goldenOrder{
	ID: 42, Placed: time.Unix(900_000_000, 5).UTC(), Lines: []goldenLine{{SKU: [2]byte{1, 2}, Price: 9.5}},
	Notes: map[string]string{"door": "back"}, Parent: &goldenOrder{ID: 7},
}

func opens[T any](f *rig.Fleet, key string, want T, wantErr error, opts straws.Options) {
	f.Helper()
	got, err := straws.Cache(ctx, key, func(context.Context) (T, error) { return want, rig.ErrOrigin }, opts)
	if rig.Equal(f, "error of "+key, err, wantErr); !reflect.DeepEqual(got, want) {
		f.Errorf("%s = %+v, want %+v", key, got, want)
	}
}

func plantAll(f *rig.Fleet, file string) {
	text, err := os.ReadFile(file)
	rig.Must(f, err)
	var stored map[string]string
	rig.Must(f, json.Unmarshal(text, &stored))
	for storeKey, digits := range stored {
		data, err := hex.DecodeString(digits)
		rig.Must(f, err)
		f.Plant(storeKey, data)
	}
}

// The file is a whole store, in hex, as format version 1 wrote it at the start
// of a synctest bubble. It is never rewritten: a new format adds a file.
func TestAStoreInFormatVersion1Opens(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		plantAll(f, "testdata/format-v1.json")
		c := f.Client()
		opts := straws.Options{Client: c, NotFoundAge: time.Minute}
		opens(f, "order", order, nil, opts)
		opens(f, "order", "on a side key", nil, opts)
		opens(f, "json", order, nil, rig.With(f.Client(useCodec(straws.JSONCodec())), opts))
		opens(f, "any", map[string]any{"n": int64(1)}, nil, opts)
		opens(f, "tagged", "v", nil, rig.With(c, rig.Tagged))
		opens(f, "gone", "", straws.ErrNotFound, opts)
		opens(f, "token", "v", nil, straws.Options{Client: c, MaxAge: time.Millisecond})

		in := f.State(c, "token")
		rig.Equal(f, "ages", straws.Ages{MinAge: in.NextCheck.Sub(in.CreatedAt), MaxAge: in.ExpiresAt.Sub(in.CreatedAt)},
			straws.Ages{MinAge: 8 * time.Second, MaxAge: 10 * time.Second})
		rig.Equal(f, "marked", f.State(c, "marked").State, "due")
		rig.Equal(f, "held", f.State(c, "held").State, "loading")
		rig.Must(f, c.DeleteTag(ctx, "blue"))
		f.Holds("", "tagged", c)
	})
}

// goldenOffer must not change either. Its nil pointer needs the exact encoding.
type goldenOffer struct {
	*GoldenDiscount
	Extra any
	At    time.Time
}

type GoldenDiscount struct{ Percent int }

var (
	offer      = goldenOffer{Extra: map[string]any{"n": json.Number("1e400")}, At: time.Unix(900_000_000, 0).UTC()}
	zonedOffer = goldenOffer{At: offer.At.In(time.FixedZone("JST", 9*3600))}
	longText   = strings.Repeat("again and ", 200)
)

// This file has the parts of the format that version 1 of the library leaves in
// peace. It too is never rewritten.
func TestAStoreWithTheExtensionsOpens(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		plantAll(f, "testdata/format-v1-extensions.json")
		c := f.Client()
		opts := straws.Options{Client: c}
		opens(f, "exact", offer, nil, opts)
		opens(f, "zoned", zonedOffer, nil, opts)
		opens(f, "compressed", longText, nil, opts)
		page, _, err := straws.Peek[map[int][]*wrapperspb.StringValue](ctx, "proto", straws.Options{Client: c, Codec: strawsproto.Codec()})
		rig.Equal(f, "proto", fmt.Sprint(page[-1][0].GetValue(), err), "v<nil>")
		rig.Equal(f, "marked by its tag", f.State(c, "marked").State, "due")
		rig.Equal(f, "tombstone", fmt.Sprint(f.State(c, "voided").State, f.State(c, "voided").Crowded), "absenttrue")

		rig.Equal(f, "tags", fmt.Sprint(f.State(c, "added").Tags), "[added declared]")
		rig.Must(f, c.MarkStale(ctx, "added"))
		f.Expect("new", "added", rig.Returns("new"), straws.Options{Client: c, Foreground: true})
		rig.Equal(f, "tags after a refresh", fmt.Sprint(f.State(c, "added").Tags), "[declared]")
		time.Sleep(30 * time.Minute)
		opens(f, "own stale", "v", nil, opts)
	})
}

// inGoldenFleet runs a test on what commit f4143cc stored for its classes, pages,
// slots and gates. That file too is never rewritten.
func inGoldenFleet(t *testing.T, test func(*rig.Fleet, straws.Options)) {
	rig.InMemory(t, func(f *rig.Fleet) {
		plantAll(f, "testdata/format-v1-fleet.json")
		test(f, straws.Options{Client: f.Client()})
	})
}

func TestAReleasedClassKeyKeepsItsText(t *testing.T) {
	type key struct {
		Region string
		netip.Addr
		Day time.Time
		On  bool
	}
	inGoldenFleet(t, func(f *rig.Fleet, opts straws.Options) {
		opts.Name = "a:class"
		class := newClass(f, straws.ClassConfig[key, string]{Options: opts, Load: func(context.Context, key) (string, error) { return "", rig.ErrOrigin }})
		gets(f, "v", class, key{"e:u%", netip.IPv6Loopback(), time.Unix(900_000_000, 0).UTC(), true})
	})
}

func TestReleasedPagesOpen(t *testing.T) {
	inGoldenFleet(t, func(f *rig.Fleet, opts straws.Options) {
		audience := func(r *http.Request) (string, bool) { return r.Header.Get("Cookie"), true }
		site := strawshttp.Middleware(strawshttp.Config{Options: opts, Credentials: audience})(http.NotFoundHandler())
		get := func(target string, header http.Header) string {
			w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil)
			r.Header = header
			site.ServeHTTP(w, r)
			return fmt.Sprint(w.Code, " ", w.Header().Get("Etag"), " ", strings.TrimSpace(w.Body.String()), ", ", w.Header().Get("Cache-Status"))
		}
		english := http.Header{"Accept-Language": {"en"}}
		rig.Equal(f, "the first variant", get("/?q=1", english), `200 "1" stored for en, straws; hit; ttl=60`)
		rig.Equal(f, "another", get("/?q=1", http.Header{"Accept-Language": {"de"}}), `200 "1" stored for de, straws; hit; ttl=60`)
		rig.Equal(f, "an audience's", get("/?q=1", http.Header{"Accept-Language": {"en"}, "Cookie": {"staff"}}), `200 "1" stored for enstaff, straws; hit; ttl=60`)
		rig.Equal(f, "a private page", get("/private", english), "404  404 page not found, straws; fwd=bypass; detail=private")
		rig.Must(f, opts.Client.DeleteTag(ctx, "pages"))
		rig.Equal(f, "after its tag", get("/?q=1", english), "404  404 page not found, straws; fwd=uri-miss; detail=unmarked")
	})
}

func TestAReleasedPageChangesTheHeadersOfOuterMiddlewareAsItsHandlerDid(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		plantAll(f, "testdata/format-v1-pages.json")
		site := strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: f.Client()}})(http.NotFoundHandler())
		w := httptest.NewRecorder()
		maps.Copy(w.Header(), http.Header{"X-Deleted": {"now"}, "X-Added": {"now"}, "Link": {"now"}})
		site.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/public", nil))
		got := fmt.Sprint(w.Code, " ", w.Body, w.Header()["X-Deleted"], w.Header()["X-Added"], w.Header()["Link"], w.Header()["Cache-Status"])
		rig.Equal(f, "the page", got, "200 stored [] [now handler] [handler] [straws; hit]")
	})
}

// Commit 6c747ea stored unmarked responses too. Each page in these files says "stored", and has an ETag.
func TestAStoredPageIsServedOnlyIfItWasMarked(t *testing.T) {
	for _, test := range []struct {
		file, target string
		served       bool
	}{
		{"format-v1-pages.json", "/public", true},
		{"format-v1-pages.json", "/no-cache", false},
		{"format-v1-pages-unmarked.json", "/max-age", true},
		{"format-v1-pages-unmarked.json", "/unmarked", false},
		{"format-v1-pages-unmarked.json", "/vary-authorization", false},
		{"format-v1-pages-marked.json", "/shared", true},
		{"format-v1-pages-marked.json", "/note", false},
	} {
		// The page is fresh, due and expired. The handler would confirm it, or else lets it stand in.
		for _, age := range []time.Duration{0, 270 * time.Second, 310 * time.Second} {
			rig.InMemory(t, func(f *rig.Fleet) {
				plantAll(f, "testdata/"+test.file)
				time.Sleep(age)
				opts := straws.Options{Client: f.Client(), StaleIfError: time.Hour}
				site := strawshttp.Middleware(strawshttp.Config{Options: opts})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if r.Header["If-None-Match"] != nil {
						w.WriteHeader(http.StatusNotModified)
						return
					}
					w.WriteHeader(http.StatusBadGateway)
				}))
				w := httptest.NewRecorder()
				site.ServeHTTP(w, httptest.NewRequest(http.MethodGet, test.target, nil))
				rig.Equal(f, fmt.Sprint(test.target, " is served after ", age), w.Body.String() == "stored", test.served)
			})
		}
	}
}

func TestAnUnmarkedPageOfAReleaseMakesWayForAMarkedOne(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		plantAll(f, "testdata/format-v1-pages-unmarked.json")
		site := strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: f.Client()}})(strawshttp.Shared(http.NotFoundHandler()))
		for _, want := range []string{"straws; fwd=uri-miss; stored", "straws; hit"} {
			w := httptest.NewRecorder()
			site.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/unmarked", nil))
			rig.Equal(f, "Cache-Status", w.Header().Get("Cache-Status"), want)
		}
	})
}

func TestAReleasedSlotOrGateHoldsALoadBackUntilItsLeaseEnds(t *testing.T) {
	for key, maxLoads := range map[string]int{"behind the slot": 1, "stormy": 0} {
		inGoldenFleet(t, func(f *rig.Fleet, opts straws.Options) {
			opts.Name, opts.MaxLoads = "limited", maxLoads
			waited := rig.Takes(func() { f.Expect("v", key, rig.Returns("v"), opts) })
			rig.AtMost(f, "the stored lease", 1800*time.Millisecond, waited)
			rig.AtMost(f, "the wait of "+key, waited, 2*time.Second)
		})
	}
}
