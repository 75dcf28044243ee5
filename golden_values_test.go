package straws_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"net/netip"
	"net/url"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// goldenRow must not change: entries in testdata carry its fingerprint.
type goldenRow struct {
	GoldenDiscount
	Options   *[]int // one that points to nil needed the release's second encoding
	At, Local time.Time
	Amount    *big.Int
	Addr      netip.Addr
	Link      *url.URL
	Extra     map[string]any
	Lines     []goldenLine
	Selected  *goldenLine
	Skipped   int `msgpack:"-" json:"-"`
	locked    bool
}

func newGoldenRow(options *[]int) goldenRow {
	newYork, _ := time.LoadLocation("America/New_York") // a failure shows in the comparison
	at, lines := time.Unix(900_000_000, 5).In(newYork), []goldenLine{{Price: 1}, {Price: 2}}
	return goldenRow{
		GoldenDiscount{5}, options, at, at.In(time.FixedZone("JST", 9*3600)), big.NewInt(-300), netip.MustParseAddr("192.0.2.1"), &url.URL{Scheme: "https", Host: "shop.test"},
		map[string]any{"id": 7, "small": int8(1), "at": at, "list": []string{"a"}}, lines, &lines[1], 0, true,
	}
}

// goldenKey has a text that leaves out its value.
type goldenKey struct{ token string }

func (goldenKey) MarshalText() ([]byte, error) { return []byte("hidden"), nil }

var errGoldenGone = errors.New("gone")

// goldenAnswers returns what the store says of its "not found", and of two keys with one text.
func goldenAnswers(f *rig.Fleet, opts straws.Options) string {
	opts.Name, opts.NotFoundAge, opts.NotFound = "session", time.Minute, []error{errGoldenGone, rig.ErrOrigin}
	_, err := straws.Cache(ctx, "gone", rig.Returns("loaded"), opts)
	class := newClass(f, straws.ClassConfig[goldenKey, string]{Options: opts, Load: func(context.Context, goldenKey) (string, error) { return "loaded", nil }})
	one, _ := class.Get(ctx, goldenKey{"one"})
	two, _ := class.Get(ctx, goldenKey{"two"})
	return fmt.Sprint(errors.Is(err, errGoldenGone), errors.Is(err, rig.ErrOrigin), " ", one, " ", two)
}

// The file is never rewritten.
func TestExactValuesOpen(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		plantAll(f, "testdata/format-v1-values.json")
		opts := straws.Options{Client: f.Client()}
		for key, options := range map[string]*[]int{"row": nil, "row with options": new([]int)} {
			want := newGoldenRow(options)
			got, found, err := straws.Peek[goldenRow](ctx, key, opts)
			rig.Equal(f, key+" is there", fmt.Sprint(found, err), "true <nil>")
			rig.Equal(f, key, spelt(got), spelt(want))
			rig.Equal(f, "the selected line is one of them", got.Selected, &got.Lines[1])
		}
		at, _, err := straws.Peek[time.Time](ctx, "json", straws.Options{Client: opts.Client, Codec: straws.JSONCodec()})
		rig.Equal(f, "under JSON", fmt.Sprint(at.Location(), err), "America/New_York <nil>")
		rig.Equal(f, "answers", goldenAnswers(f, opts), "true false v loaded")
	})
}

func spelt(r goldenRow) string {
	return fmt.Sprintf("%v %v %v %v %v %v %v %#v %v %v %v", r.GoldenDiscount, r.Options, r.At, r.Local, r.Amount, r.Addr, r.Link, r.Extra, r.Lines, r.Selected, r.locked)
}

// This file has the same, as commit 6c747ea stored it.
func TestValuesOfTheReleaseOpenAsTheyWereStoredUntilTheirNextRefresh(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		plantAll(f, "testdata/format-v1-values-released.json")
		opts := straws.Options{Client: f.Client(), Audit: time.Millisecond, Background: true}
		for key, options := range map[string]*[]int{"row": nil, "row with options": new([]int)} {
			whole := newGoldenRow(options)
			stored := whole
			stored.At, stored.Local, stored.locked = whole.At.UTC(), whole.At.UTC(), false
			stored.Extra = map[string]any{"id": int64(7), "small": int64(1), "at": stored.At, "list": []any{"a"}}
			confirming := func(ctx context.Context) (goldenRow, error) {
				if previous, ok := straws.Previous[goldenRow](ctx); ok {
					return previous, nil
				}
				return whole, ctx.Err()
			}
			expect := func(want goldenRow) {
				got, err := straws.Cache(ctx, key, confirming, opts)
				rig.Must(f, err)
				rig.Equal(f, key, spelt(got), spelt(want))
				time.Sleep(2 * time.Second) // for an audit, or a refresh
			}
			expect(stored)
			expect(stored)
			rig.Must(f, opts.Client.MarkStale(ctx, key))
			expect(stored)
			expect(whole)
		}
		rig.Equal(f, "audits that were wrong", opts.Client.Stats().AuditsWrong, 0)
		rig.Equal(f, "answers", goldenAnswers(f, opts), "true true v v")
	})
}
