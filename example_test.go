package straws_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
)

type Product struct {
	Name  string
	Cents int
}

// newClient stands in for a client on Redis.
func newClient() *straws.Client {
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{}), Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		log.Fatal(err)
	}
	return client
}

// loading returns a loader that says when it runs.
func loading(value string) func(context.Context) (string, error) {
	return func(context.Context) (string, error) {
		fmt.Println("loading", value)
		return value, nil
	}
}

// Every server of the fleet does this once, when it starts.
func ExampleNew() {
	rdb := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	client, err := straws.New(straws.Config{Store: straws.NewRedisStore(rdb), Namespace: "shop"})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	straws.SetDefault(client)
}

func ExampleCache() {
	client := newClient()
	defer client.Close()
	opts := straws.Options{Client: client, MinAge: 4 * time.Minute, MaxAge: 5 * time.Minute, Grace: 20 * time.Second}
	loadProduct := func(context.Context) (Product, error) {
		fmt.Println("asking the database")
		return Product{Name: "Oak table", Cents: 64950}, nil
	}

	var requests sync.WaitGroup
	for range 1000 {
		requests.Go(func() {
			if _, err := straws.Cache(context.Background(), "product:42", loadProduct, opts); err != nil {
				fmt.Println(err)
			}
		})
	}
	requests.Wait()
	fmt.Println(straws.Cache(context.Background(), "product:42", loadProduct, opts))
	// Output:
	// asking the database
	// {Oak table 64950} <nil>
}

func Example_handler() {
	client := newClient()
	defer client.Close()
	products := straws.Options{Client: client, Name: "product", MaxAge: 5 * time.Minute, NotFoundAge: 10 * time.Second}
	database := map[string]Product{"42": {Name: "Oak table", Cents: 64950}}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /products/{id}", func(w http.ResponseWriter, r *http.Request) {
		id := r.PathValue("id") // the loader may outlive r, so it gets only this
		product, err := straws.Cache(r.Context(), "product:"+id, func(context.Context) (Product, error) {
			if product, ok := database[id]; ok {
				return product, nil
			}
			return Product{}, straws.ErrNotFound
		}, products)
		switch {
		case errors.Is(err, straws.ErrNotFound):
			http.NotFound(w, r)
		case err != nil:
			http.Error(w, "try again later", http.StatusServiceUnavailable)
		default:
			_, _ = fmt.Fprintln(w, product.Name)
		}
	})

	for _, path := range []string{"/products/42", "/products/7"} {
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		fmt.Print(w.Code, " ", w.Body)
	}
	// Output:
	// 200 Oak table
	// 404 404 page not found
}

func ExampleCacheMany() {
	client := newClient()
	defer client.Close()
	prices := map[string]int{"price:1": 100, "price:2": 250}
	load := func(_ context.Context, missing []string) (map[string]int, error) {
		fmt.Println("loading", missing)
		return prices, nil
	}
	ctx, opts := context.Background(), straws.Options{Client: client}
	fmt.Println(straws.CacheMany(ctx, []string{"price:1"}, load, opts))
	fmt.Println(straws.CacheMany(ctx, []string{"price:1", "price:2", "price:3"}, load, opts))
	// Output:
	// loading [price:1]
	// map[price:1:100] <nil>
	// loading [price:2 price:3]
	// map[price:1:100 price:2:250] <nil>
}

func ExampleSet() {
	client := newClient()
	defer client.Close()
	ctx, opts := context.Background(), straws.Options{Client: client}
	fmt.Println(straws.Set(ctx, "motd", "hello", opts))
	fmt.Println(straws.Peek[string](ctx, "motd", opts))
	fmt.Println(client.Delete(ctx, "motd"))
	fmt.Println(straws.Peek[string](ctx, "motd", opts))
	// Output:
	// <nil>
	// hello true <nil>
	// <nil>
	//  false <nil>
}

// Each class of keys has its own options.
func ExampleStrategy() {
	client := newClient()
	defer client.Close()
	for _, opts := range []straws.Options{
		{Name: "front page", MinAge: time.Minute, MaxAge: 2 * time.Minute},
		{Name: "report", Strategy: straws.XFetch, MaxAge: time.Hour, Beta: 2},
		{Name: "paid lookup", Strategy: straws.LockOnly, MaxAge: 24 * time.Hour},
		{Name: "muddle", Strategy: straws.LockOnly, MinAge: time.Minute},
	} {
		opts.Client = client
		if _, err := straws.Cache(context.Background(), opts.Name, loading(opts.Name), opts); err != nil {
			fmt.Println(err)
		}
	}
	// Output:
	// loading front page
	// loading report
	// loading paid lookup
	// straws: invalid options: MinAge has no use with Strategy LockOnly, which never refreshes early
}

// Keys that are warmed together come due over ten minutes, not in one second.
func ExampleOptions_jitter() {
	client := newClient()
	defer client.Close()
	ctx, opts := context.Background(), straws.Options{Client: client, MaxAge: time.Hour, Jitter: 10 * time.Minute}
	minutes := map[int]bool{}
	for id := range 1000 {
		key := fmt.Sprint("product:", id)
		if err := straws.Set(ctx, key, id, opts); err != nil {
			fmt.Println(err)
		}
		entry, _ := client.Inspect(ctx, key)
		minutes[int(entry.ExpiresAt.Sub(entry.CreatedAt).Minutes())] = true
	}
	fmt.Println("they expire in", len(minutes), "different minutes")
	// Output: they expire in 10 different minutes
}

func ExampleOptions_staleIfError() {
	client := newClient()
	defer client.Close()
	ctx, opts := context.Background(), straws.Options{
		Client: client, MaxAge: 10 * time.Millisecond,
		StaleIfError: time.Hour,       // the old value stands in for a load that fails,
		StaleWait:    2 * time.Second, // or takes longer than this
		OnStale:      func(s straws.Stale) { fmt.Println(s.Key, "is stale:", s.Err) },
	}
	fmt.Println(straws.Cache(ctx, "rate", func(context.Context) (float64, error) { return 1.08, nil }, opts))
	time.Sleep(20 * time.Millisecond)
	fmt.Println(straws.Cache(ctx, "rate", func(context.Context) (float64, error) { return 0, errors.New("the bank is down") }, opts))
	// Output:
	// 1.08 <nil>
	// rate is stale: the bank is down
	// 1.08 <nil>
}

func ExampleOptions_notFoundAge() {
	client := newClient()
	defer client.Close()
	load := func(context.Context) (Product, error) {
		fmt.Println("asking the database")
		return Product{}, fmt.Errorf("product 7: %w", straws.ErrNotFound)
	}
	for range 2 {
		_, err := straws.Cache(context.Background(), "product:7", load, straws.Options{Client: client, NotFoundAge: time.Minute})
		fmt.Println(errors.Is(err, straws.ErrNotFound))
	}
	// Output:
	// asking the database
	// true
	// true
}

// The process serves the value from its own memory, and gives each caller a copy.
func ExampleOptions_local() {
	client := newClient()
	defer client.Close()
	opts := straws.Options{Client: client, MaxAge: time.Hour, Local: time.Minute}
	for range 3 {
		fmt.Println(straws.Cache(context.Background(), "theme", loading("dark"), opts))
	}
	// Output:
	// loading dark
	// dark <nil>
	// dark <nil>
	// dark <nil>
}

func ExampleSetAges() {
	client := newClient()
	defer client.Close()
	ctx := context.Background()
	fmt.Println(straws.Cache(ctx, "token", func(ctx context.Context) (string, error) {
		token, expiresIn := "s3cret", time.Hour // as the issuer says
		return token, straws.SetAges(ctx, straws.Ages{MaxAge: expiresIn - time.Minute})
	}, straws.Options{Client: client}))

	entry, _ := client.Inspect(ctx, "token")
	fmt.Println(entry.State, "and good for", entry.ExpiresAt.Sub(entry.CreatedAt))
	// Output:
	// s3cret <nil>
	// fresh and good for 59m0s
}

func ExampleDontStore() {
	client := newClient()
	defer client.Close()
	ctx, opts := context.Background(), straws.Options{Client: client}
	fmt.Println(straws.Cache(ctx, "search:oak", func(ctx context.Context) (string, error) {
		straws.DontStore(ctx) // one shard did not answer
		return "some results", nil
	}, opts))
	fmt.Println(straws.Cache(ctx, "search:oak", loading("all results"), opts))
	// Output:
	// some results <nil>
	// loading all results
	// all results <nil>
}

func ExampleClient_DeleteTag() {
	client := newClient()
	defer client.Close()
	ctx, opts := context.Background(), straws.Options{Client: client, Tags: []string{"user:7"}}
	fmt.Println(straws.Cache(ctx, "user:7:name", loading("Ada"), opts))
	if err := client.DeleteTag(ctx, "user:7"); err != nil {
		fmt.Println(err) // the old values may still be served
	}
	fmt.Println(straws.Cache(ctx, "user:7:name", loading("Ada L."), opts))
	// Output:
	// loading Ada
	// Ada <nil>
	// loading Ada L.
	// Ada L. <nil>
}

func ExampleClient_MarkStale() {
	client := newClient()
	defer client.Close()
	ctx, opts := context.Background(), straws.Options{Client: client}
	fmt.Println(straws.Set(ctx, "ranking", "old", opts), client.MarkStale(ctx, "ranking"))

	fmt.Println(straws.Cache(ctx, "ranking", func(context.Context) (string, error) {
		meanwhile, err := straws.Cache(ctx, "ranking", loading("again"), opts)
		fmt.Println("other requests get", meanwhile)
		return "new", err
	}, opts))
	// Output:
	// <nil> <nil>
	// other requests get old
	// new <nil>
}

func ExampleClient_Reset() {
	client := newClient()
	defer client.Close()
	ctx, opts := context.Background(), straws.Options{Client: client}
	fmt.Println(straws.Cache(ctx, "price", loading("9.50"), opts))
	fmt.Println(client.Reset(ctx))
	fmt.Println(straws.Cache(ctx, "price", loading("9.90"), opts))
	// Output:
	// loading 9.50
	// 9.50 <nil>
	// <nil>
	// loading 9.90
	// 9.90 <nil>
}

func ExampleObserverFunc() {
	client, err := straws.New(straws.Config{
		Store:    straws.NewMemoryStore(straws.MemoryConfig{}),
		Observer: straws.ObserverFunc(func(_ context.Context, e straws.Event) { fmt.Println(e.Name, e.Kind) }),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	for range 2 {
		fmt.Println(straws.Cache(context.Background(), "motd", loading("hello"), straws.Options{Client: client, Name: "text"}))
	}
	fmt.Println(client.StatsByName()["text"].Hits, "hit")
	// Output:
	// text miss
	// text load_started
	// loading hello
	// text load_ended
	// hello <nil>
	// text hit
	// hello <nil>
	// 1 hit
}
