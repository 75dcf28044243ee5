package straws_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
)

func TestBadOptionsNameTheirFieldsAndTouchNothing(t *testing.T) {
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
		"Grace CacheAside":        {Strategy: straws.CacheAside, Grace: s},
		"Foreground LockOnly":     {Strategy: straws.LockOnly, Foreground: true},
		"StaleWait StaleIfError":  {StaleWait: s},
	}
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		for words, opts := range cases {
			for _, err := range everyCall(ctx, "k", with(c, opts)) {
				failsWith(f, err, straws.ErrInvalidOptions, strings.Fields(words)...)
			}
		}
		equal(f, "store operations", link.gets.Load()+link.writes.Load(), 0)
	})
}

// everyCall returns the error of each function that takes Options.
func everyCall(ctx context.Context, key string, opts straws.Options) []error {
	_, one := straws.Cache(ctx, key, returns("v"), opts)
	_, many := straws.CacheMany(ctx, []string{"other", key}, (&batchOrigin{}).load, opts)
	_, _, peek := straws.Peek[string](ctx, key, opts)
	return []error{one, many, peek, straws.Set(ctx, key, "v", opts)}
}

func TestOtherBadInputTouchesNothing(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		opts, long := straws.Options{Client: c}, strings.Repeat("k", 16<<10+1)
		for _, err := range append(everyCall(ctx, long, opts), c.Delete(ctx, "k", long), c.MarkStale(ctx, "k", long)) {
			failsWith(f, err, straws.ErrTooLarge, "key")
		}
		for _, err := range append(everyCall(ctx, "k", straws.Options{Client: c, Tags: []string{long}}), c.DeleteTag(ctx, long)) {
			failsWith(f, err, straws.ErrTooLarge, "tag")
		}
		_, err := straws.Cache[string](ctx, "k", nil, opts)
		failsWith(f, err, nil, "loader is nil")
		_, err = straws.CacheMany[string](ctx, []string{"k"}, nil, opts)
		failsWith(f, err, nil, "loader is nil")
		synctest.Wait()
		equal(f, "store operations", link.gets.Load()+link.writes.Load(), 0)

		// Of these, the invalidations are still carried out, in the background.
		ended, cancel := context.WithCancel(ctx)
		cancel()
		for _, err := range append(everyCall(ended, "k", opts), c.Delete(ended, "k"), c.Reset(ended)) {
			failsWith(f, err, context.Canceled)
		}
		equal(f, "loads", c.Stats().Loads, 0)
	})
}

func TestABadConfigNamesItsFields(t *testing.T) {
	store := straws.NewMemoryStore(straws.MemoryConfig{})
	for words, cfg := range map[string]straws.Config{
		"Store":                    {},
		"Store Redis":              {Store: straws.NewRedisStore(nil)},
		"Namespace":                {Store: store, Namespace: strings.Repeat("n", 16<<10+1)},
		"Settle":                   {Store: store, Settle: -1},
		"Lease":                    {Store: store, Lease: -1},
		"Lease Settle":             {Store: store, Settle: 3 * time.Second},
		"Lease 10ms":               {Store: store, Settle: 1, Lease: 2},
		"StoreTimeout":             {Store: store, StoreTimeout: -1},
		"StoreTimeout millisecond": {Store: store, StoreTimeout: 500},
		"MaxRefreshes":             {Store: store, MaxRefreshes: -1},
		"MaxValueBytes":            {Store: store, MaxValueBytes: -1},
		"LocalBytes":               {Store: store, LocalBytes: -1},
	} {
		_, err := straws.New(cfg)
		failsWith(t, err, straws.ErrInvalidOptions, strings.Fields(words)...)
	}
}

func TestNewDoesNoIO(t *testing.T) {
	inMemory(t, func(f *fleet) {
		_, link := f.faulty()
		time.Sleep(time.Hour)
		equal(f, "store operations", link.gets.Load()+link.writes.Load(), 0)
	})
}

func TestTheAgesThatAreLeftOutFollowFromTheOthers(t *testing.T) {
	const ms = time.Millisecond
	forever := time.Duration(math.MaxInt64).Truncate(ms)
	inMemory(t, func(f *fleet) {
		c := f.client()
		for given, want := range map[straws.Ages]straws.Ages{
			{}:                                  {MinAge: 4 * time.Minute, MaxAge: 5 * time.Minute},
			{MaxAge: 100 * ms}:                  {MinAge: 80 * ms, MaxAge: 100 * ms},
			{MinAge: 100 * ms}:                  {MinAge: 100 * ms, MaxAge: 125 * ms},
			{MinAge: ms, MaxAge: math.MaxInt64}: {MinAge: ms, MaxAge: forever},
		} {
			must(f, straws.Set(ctx, "k", "v", straws.Options{Client: c, MinAge: given.MinAge, MaxAge: given.MaxAge}))
			in := f.state(c, "k")
			equal(f, "ages", straws.Ages{MinAge: in.NextCheck.Sub(in.CreatedAt), MaxAge: in.ExpiresAt.Sub(in.CreatedAt)}, want)
		}
	})
}
