package straws_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/url"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func ExampleClass() {
	client := newClient()
	defer client.Close()
	products, err := straws.NewClass(straws.ClassConfig[int, Product]{
		Options: straws.Options{Client: client, Name: "product", MaxLoads: 8},
		LoadMany: func(_ context.Context, ids []int) (map[int]Product, error) {
			fmt.Println("one query for", ids)
			return map[int]Product{42: {Name: "Oak table"}}, nil
		},
		TagsOf:    func(id int) []string { return []string{fmt.Sprint("product:", id)} },
		BatchWait: 2 * time.Millisecond, // the misses of separate requests share a query
	})
	if err != nil {
		panic(err) // a mistake in the settings
	}

	fmt.Println(products.GetMany(ctx, []int{42, 43}))
	fmt.Println(products.Set(ctx, 43, Product{Name: "Bench"}))
	fmt.Println(products.Get(ctx, 43))
	fmt.Println(products.Refresh(ctx, 42))
	fmt.Println(products.Key(42))
	// Output:
	// one query for [42 43]
	// map[42:{Oak table 0}] <nil>
	// <nil>
	// {Bench 0} <nil>
	// one query for [42]
	// {Oak table 0} <nil>
	// product:42
}

func ExampleOptions_maxLoads() {
	client, err := straws.New(straws.Config{
		Store: straws.NewMemoryStore(straws.MemoryConfig{}), QueueTimeout: 50 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	opts := straws.Options{Client: client, Name: "report", MaxLoads: 1}

	_, _ = straws.Cache(ctx, "report:1", func(context.Context) (string, error) {
		// Another request comes while this load has the one permit.
		_, err := straws.Cache(context.Background(), "report:2", loading("the second"), opts)
		fmt.Println(errors.Is(err, straws.ErrOverloaded))
		return "the first", nil
	}, opts)
	// Output: true
}

func ExampleAddTags() {
	client := newClient()
	defer client.Close()
	opts := straws.Options{Client: client}
	bestsellers := func(ctx context.Context) ([]int, error) {
		fmt.Println("loading the list")
		return []int{7, 42}, straws.AddTags(ctx, "product:7", "product:42")
	}

	_, _ = straws.Cache(ctx, "bestsellers", bestsellers, opts)
	_ = client.DeleteTag(ctx, "product:42")
	_, _ = straws.Cache(ctx, "bestsellers", bestsellers, opts)
	// Output:
	// loading the list
	// loading the list
}

func ExampleForKey() {
	client := newClient()
	defer client.Close()
	_, _ = straws.CacheMany(ctx, []string{"chair", "lamp"}, func(ctx context.Context, keys []string) (map[string]string, error) {
		brands := map[string]string{"chair": "alder", "lamp": "birch"}
		for _, key := range keys {
			if err := straws.AddTags(straws.ForKey(ctx, key), "brand:"+brands[key]); err != nil {
				return nil, err
			}
		}
		return brands, nil
	}, straws.Options{Client: client})

	in, _ := client.Inspect(ctx, "lamp")
	fmt.Println(in.Tags)
	// Output: [brand:birch]
}

func ExampleCache_parts() {
	client := newClient()
	defer client.Close()
	page := func(ctx context.Context) (string, error) {
		name, err := straws.Cache(ctx, "name:42", loading("the name"), straws.Options{Client: client, Tags: []string{"product:42"}})
		return "<h1>" + name + "</h1>", err
	}
	opts := straws.Options{Client: client}

	_, _ = straws.Cache(ctx, "page:42", page, opts)
	_ = client.DeleteTag(ctx, "product:42") // the page dies with its part
	fmt.Println(straws.Cache(ctx, "page:42", page, opts))
	// Output:
	// loading the name
	// loading the name
	// <h1>the name</h1> <nil>
}

func ExampleClient_MarkTagStale() {
	client := newClient()
	defer client.Close()
	_ = straws.Set(ctx, "price:42", 64950, straws.Options{Client: client, Tags: []string{"prices"}})
	_ = client.MarkTagStale(ctx, "prices")

	in, _ := client.Inspect(ctx, "price:42")
	fmt.Println(in.State) // it is still served, and its next reader has it refreshed
	// Output: due
}

// transaction stands in for a *sql.Tx.
type transaction struct{}

func (transaction) Commit() error { fmt.Println("committed"); return nil }

// Invalidate after the commit. Before it, a reader could load the old row again.
func ExampleClient_Delete_afterCommit() {
	client := newClient()
	defer client.Close()
	rename := func(ctx context.Context, tx transaction) error {
		// ... UPDATE products SET name = ...
		if err := tx.Commit(); err != nil {
			return err
		}
		// The change has happened, so a failure here must not fail the request. The
		// client has logged it, and carries the Delete out when it can.
		_ = client.Delete(ctx, "name:42")
		return nil
	}
	opts := straws.Options{Client: client}
	_ = straws.Set(ctx, "name:42", "the old name", opts)

	request, hangUp := context.WithCancel(ctx)
	hangUp() // even if the visitor has gone
	_ = rename(request, transaction{})
	_, _ = straws.Cache(ctx, "name:42", loading("the new name"), opts)
	// Output:
	// committed
	// loading the new name
}

func ExamplePrevious() {
	client := newClient()
	defer client.Close()
	type feed struct{ ETag, Body string }
	fetch := func(ctx context.Context) (feed, error) {
		if old, ok := straws.Previous[feed](ctx); ok && old.ETag == "v1" { // the upstream says 304
			fmt.Println("not modified")
			return old, nil
		}
		fmt.Println("downloading")
		return feed{"v1", "news"}, nil
	}
	opts := straws.Options{Client: client, Foreground: true}

	_, _ = straws.Cache(ctx, "feed", fetch, opts)
	_ = client.MarkStale(ctx, "feed")
	_, _ = straws.Cache(ctx, "feed", fetch, opts)
	// Output:
	// downloading
	// not modified
}

func ExampleDontShare() {
	client := newClient()
	defer client.Close()
	for _, user := range []string{"ann", "bob"} {
		fmt.Println(straws.Cache(ctx, "banner", func(ctx context.Context) (string, error) {
			straws.DontShare(ctx) // this one turned out to be personal
			return "Welcome back, " + user, nil
		}, straws.Options{Client: client}))
	}
	// Output:
	// Welcome back, ann <nil>
	// Welcome back, bob <nil>
}

func ExampleOptions_notFound() {
	client := newClient()
	defer client.Close()
	opts := straws.Options{Client: client, NotFound: []error{sql.ErrNoRows}, NotFoundAge: time.Minute}
	for range 2 {
		_, err := straws.Cache(ctx, "product:0", func(context.Context) (Product, error) {
			fmt.Println("asking the database")
			return Product{}, sql.ErrNoRows
		}, opts)
		fmt.Println(errors.Is(err, sql.ErrNoRows))
	}
	// Output:
	// asking the database
	// true
	// true
}

func ExampleWithReport() {
	client := newClient()
	defer client.Close()
	ctx := straws.WithReport(context.Background(), func(r straws.Report) { fmt.Println(r.Key, "from", r.Source) })
	for range 2 {
		_, _ = straws.Cache(ctx, "motto", rig.Returns("draw straws"), straws.Options{Client: client})
	}
	// Output:
	// motto from load
	// motto from store
}

func ExampleClient_Shutdown() {
	client := newClient()
	// On SIGTERM, after the HTTP server's own Shutdown:
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	fmt.Println(client.Shutdown(ctx))
	// Output: <nil>
}

func ExampleDetacherFunc() {
	client, err := straws.New(straws.Config{
		Store: straws.NewMemoryStore(straws.MemoryConfig{}),
		// The framework reuses its contexts, so loaders get a copy of what they need.
		Detacher: straws.DetacherFunc(func(request context.Context) context.Context {
			return context.WithValue(context.Background(), userKey{}, request.Value(userKey{}))
		}),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	fmt.Println(straws.Cache(context.WithValue(ctx, userKey{}, "ann"), "profile:ann", func(ctx context.Context) (string, error) {
		return fmt.Sprint("the profile of ", ctx.Value(userKey{})), nil
	}, straws.Options{Client: client}))
	// Output: the profile of ann <nil>
}

// urlCodec stores a *url.URL as its text.
type urlCodec struct{}

func (urlCodec) Name() string { return "url" }

// The cached type is *url.URL, so v is a **url.URL.
func (urlCodec) Marshal(v any) ([]byte, error) { return []byte((*v.(**url.URL)).String()), nil }

func (urlCodec) Unmarshal(data []byte, v any) (err error) {
	*v.(**url.URL), err = url.Parse(string(data))
	return err
}

func ExampleCodec() {
	client := newClient()
	defer client.Close()
	fmt.Println(straws.Cache(ctx, "feed", func(context.Context) (*url.URL, error) {
		return url.Parse("https://example.com/feed?page=2")
	}, straws.Options{Client: client, Codec: urlCodec{}}))
	// Output: https://example.com/feed?page=2 <nil>
}
