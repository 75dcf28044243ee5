package straws_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestBadOptionsNameTheirFieldsAndReadNothing(t *testing.T) {
	const s = time.Second
	cases := map[string]straws.Options{ // the words that the error must hold
		"MinAge":                  {MinAge: -s},
		"MaxAge":                  {MaxAge: -s},
		"Grace":                   {Grace: -s},
		"Jitter":                  {Jitter: -s},
		"Timeout":                 {Timeout: -s},
		"StaleIfError":            {StaleIfError: -s},
		"StaleWait":               {StaleIfError: s, StaleWait: -s},
		"NotFoundAge":             {NotFoundAge: -s},
		"Local":                   {Local: -s},
		"Audit":                   {Audit: -s},
		"Beta":                    {Strategy: straws.XFetch, Beta: -1},
		"Beta NaN":                {Strategy: straws.XFetch, Beta: math.NaN()},
		"Beta Inf":                {Strategy: straws.XFetch, Beta: math.Inf(1)},
		"Strategy(9)":             {Strategy: 9},
		"MaxAge millisecond":      {MaxAge: 300},
		"NotFoundAge millisecond": {NotFoundAge: 300},
		"MinAge MaxAge":           {MinAge: 2 * s, MaxAge: s},
		"MinAge MaxAge less":      {MinAge: s, MaxAge: s},
		"Grace MinAge MaxAge":     {MinAge: s, MaxAge: 2 * s, Grace: 2 * s},
		"Beta DrawStraws":         {Beta: 2},
		"MinAge LockOnly":         {Strategy: straws.LockOnly, MinAge: s},
		"Grace LockOnly":          {Strategy: straws.LockOnly, Grace: s},
		"Foreground Background":   {Foreground: true, Background: true},
		"Foreground LockOnly":     {Strategy: straws.LockOnly, Foreground: true},
		"StaleWait StaleIfError":  {StaleWait: s},
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		for words, opts := range cases {
			for _, err := range everyCall(ctx, "k", rig.With(c, opts)) {
				rig.FailsWith(f, err, straws.ErrInvalidOptions, strings.Fields(words)...)
			}
		}
		rig.Equal(f, "reads", link.Gets.Load(), 0)
	})
}

// everyCall returns the error of each function that takes Options.
func everyCall(ctx context.Context, key string, opts straws.Options) []error {
	_, one := straws.Cache(ctx, key, rig.Returns("v"), opts)
	_, many := straws.CacheMany(ctx, []string{"other", key}, (&rig.BatchOrigin{}).Load, opts)
	_, _, peek := straws.Peek[string](ctx, key, opts)
	return []error{one, many, peek, straws.Set(ctx, key, "v", opts)}
}

func TestOtherBadInputReadsNothing(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		opts, long := straws.Options{Client: c}, strings.Repeat("k", 16<<10+1)
		for _, err := range append(everyCall(ctx, long, opts), c.Delete(ctx, "k", long), c.MarkStale(ctx, "k", long)) {
			rig.FailsWith(f, err, straws.ErrTooLarge, "key")
		}
		for _, err := range append(everyCall(ctx, "k", straws.Options{Client: c, Tags: []string{long}}), c.DeleteTag(ctx, long)) {
			rig.FailsWith(f, err, straws.ErrTooLarge, "tag")
		}
		for words, opts := range map[string]straws.Options{
			"2200 tags":    {Tags: moreThanFit()[:2200]},
			"50001 tags":   {Tags: rig.Numbered(50_001)},
			"Name of 1025": {Name: long[:1025]},
		} {
			for _, err := range everyCall(ctx, "k", rig.With(c, opts)) {
				rig.FailsWith(f, err, straws.ErrTooLarge, words, "limit")
			}
			_, err := straws.NewClass(straws.ClassConfig[int, int]{Options: opts})
			rig.FailsWith(f, err, straws.ErrTooLarge, words)
		}
		_, err := straws.Cache[string](ctx, "k", nil, opts)
		rig.FailsWith(f, err, nil, "loader is nil")
		_, err = straws.CacheMany[string](ctx, []string{"k"}, nil, opts)
		rig.FailsWith(f, err, nil, "loader is nil")
		synctest.Wait()
		rig.Equal(f, "reads", link.Gets.Load(), 0)

		// Of these, the invalidations are still carried out, in the background.
		ended, cancel := context.WithCancel(ctx)
		cancel()
		for _, err := range append(everyCall(ended, "k", opts), c.Delete(ended, "k"), c.Reset(ended)) {
			rig.FailsWith(f, err, context.Canceled)
		}
		rig.Equal(f, "loads", c.Stats().Loads, 0)
	})
}

func TestABadConfigNamesItsFields(t *testing.T) {
	store := straws.NewMemoryStore(straws.MemoryConfig{})
	for words, cfg := range map[string]straws.Config{
		"Store":                    {},
		"Store Redis":              {Store: straws.NewRedisStore(nil)},
		"Namespace":                {Store: store, Namespace: strings.Repeat("n", 16<<10+1)},
		"Namespace empty Unnamed":  {Store: straws.NewRedisStore(redis.NewClient(&redis.Options{}))},
		"Namespace is empty":       {Store: struct{ straws.Store }{store}},
		"Settle":                   {Store: store, Settle: -1},
		"Lease":                    {Store: store, Lease: -1},
		"Lease Settle":             {Store: store, Settle: 3 * time.Second},
		"Lease 10ms":               {Store: store, Settle: 1, Lease: 2},
		"StoreTimeout":             {Store: store, StoreTimeout: -1},
		"StoreTimeout millisecond": {Store: store, StoreTimeout: 500},
		"OriginLag":                {Store: store, OriginLag: -1},
		"MaxRefreshes":             {Store: store, MaxRefreshes: -1},
		"MaxValueBytes":            {Store: store, MaxValueBytes: -1},
		"LocalBytes":               {Store: store, LocalBytes: -1},
	} {
		_, err := straws.New(cfg)
		rig.FailsWith(t, err, straws.ErrInvalidOptions, strings.Fields(words)...)
	}
}

func TestNewDoesNoIO(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		_, link := f.Faulty()
		time.Sleep(time.Hour)
		rig.Equal(f, "store operations", link.Gets.Load()+link.Writes.Load(), 0)
	})
}

func TestTheAgesThatAreLeftOutFollowFromTheOthers(t *testing.T) {
	const ms = time.Millisecond
	forever := time.Duration(math.MaxInt64).Truncate(ms)
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		for given, want := range map[straws.Ages]straws.Ages{
			{}:                                  {MinAge: 4 * time.Minute, MaxAge: 5 * time.Minute},
			{MaxAge: 100 * ms}:                  {MinAge: 80 * ms, MaxAge: 100 * ms},
			{MinAge: 100 * ms}:                  {MinAge: 100 * ms, MaxAge: 125 * ms},
			{MinAge: ms, MaxAge: math.MaxInt64}: {MinAge: ms, MaxAge: forever},
		} {
			rig.Must(f, straws.Set(ctx, "k", "v", straws.Options{Client: c, MinAge: given.MinAge, MaxAge: given.MaxAge}))
			in := f.State(c, "k")
			rig.Equal(f, "ages", straws.Ages{MinAge: in.NextCheck.Sub(in.CreatedAt), MaxAge: in.ExpiresAt.Sub(in.CreatedAt)}, want)
		}
	})
}
