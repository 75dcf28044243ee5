package straws_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestANotFoundIsRememberedForTheAgeThatItsLoaderSets(t *testing.T) {
	for _, notFoundAge := range []time.Duration{0, time.Second, time.Hour} {
		t.Run(notFoundAge.String(), func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				var loads atomic.Int64
				load := func(ctx context.Context) (string, error) {
					loads.Add(1)
					return "", cmp.Or(straws.SetAges(ctx, straws.Ages{MaxAge: time.Minute}), straws.ErrNotFound)
				}
				opts := straws.Options{NotFoundAge: notFoundAge, Local: time.Hour, Tags: []string{"t"}, MaxAge: time.Second}
				getters := []getter{by(rig.With(f.Client(), opts), load), by(rig.With(f.Client(), opts), load)}
				for second := range 61 {
					_, err := getters[second%2](ctx, "k")
					rig.FailsWith(f, err, straws.ErrNotFound)
					rig.Equal(f, fmt.Sprint("loads after ", second, " s"), loads.Load(), int64(1+second/60))
					time.Sleep(time.Second + time.Millisecond)
				}
			})
		})
	}
}

func TestAResultThatOutgrowsItsLimitsTakesTheOldValueAway(t *testing.T) {
	large := strings.Repeat("x", 2000)
	for name, grown := range map[string]loader{
		"bytes": rig.Returns(large),
		"tags": func(ctx context.Context) (string, error) {
			for i := 0; straws.AddTags(ctx, fmt.Sprint(i, large)) == nil; i++ {
				if i > 1000 {
					return "", errors.New("2 MB of tags were accepted")
				}
			}
			return "tagged", nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				clients := f.Clients(2, func(cfg *straws.Config) { cfg.MaxValueBytes = 1000 })
				opts := straws.Options{MaxAge: time.Hour, StaleIfError: time.Hour, Local: time.Hour, Background: true}
				other := by(rig.With(clients[1], opts), rig.Returns("new"))
				rig.Must(f, straws.Set(ctx, "item:k", "old", rig.With(clients[0], opts)))
				rig.Must(f, clients[0].MarkStale(ctx, "item:k"))
				rig.Equal(f, "during the refresh", by(rig.With(clients[0], opts), grown).says(), "old")
				time.Sleep(time.Second)
				rig.Equal(f, "too large", clients[0].Stats().TooLarge, 1)
				f.Holds("", "item:k", clients[0])
				rig.Equal(f, "after it", other.says(), "new")
			})
		})
	}
}

func TestGetDoesNotGoBackToTheOldValueAfterARefreshThatIsTooLarge(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		large := strings.Repeat("x", 2000)
		opts := straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.MaxValueBytes = 1000 }), Local: time.Hour}
		docs := newClass(f, straws.ClassConfig[int, string]{Options: opts, Load: func(context.Context, int) (string, error) { return large, nil }})
		rig.Must(f, docs.Set(ctx, 1, "old"))
		gets(f, "old", docs, 1)
		f.Yields(large, func() (string, error) { return docs.Refresh(ctx, 1) })
		gets(f, large, docs, 1)
	})
}

func TestAPageIsNotStoredWithOnlySomeOfItsPartsTags(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client()}
		part := func(ctx context.Context) (string, error) {
			rig.FailsWith(f, straws.AddTags(ctx, rig.Numbered(50_001)...), straws.ErrTooLarge, "50001 tags")
			return "part", ctx.Err()
		}
		f.Expect("part", "page", func(ctx context.Context) (string, error) { return straws.Cache(ctx, "part", part, opts) }, opts)
		f.Holds("", "page", opts.Client)
	})
}
