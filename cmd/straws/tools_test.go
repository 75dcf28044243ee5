package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
	"github.com/drawstraws/straws/strawshttp"
	"github.com/drawstraws/straws/strawsproto"
)

func TestDeleteAndDeleteTagReachTheFleet(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	opts, where := shop(t, server.Client(), nil), []string{"--redis", "redis://" + server.Addr, "--namespace", "shop:[eu]"}
	left := func() (keys string) {
		for _, key := range []string{"a", "b", "c", "d"} {
			if _, found, _ := straws.Peek[int](ctx, key, straws.Options{Client: opts.Client}); found {
				keys += key
			}
		}
		return keys
	}
	for _, key := range []string{"a", "b", "c", "d"} {
		opts.Tags = []string{"tag of " + key}
		must(t, straws.Set(ctx, key, 1, opts))
	}
	holds(t, call(t, 0, "delete", "d", where[0], where[1]), "check --namespace")
	holds(t, call(t, 0, append([]string{"delete", "a", "b"}, where...)...), `deleted the key "b"`)
	if d := callJSON[deletion](t, append([]string{"delete-tag", "tag of c"}, where...)...); !d.InUse || left() != "d" {
		t.Errorf("the report is %+v, and %q are left", d, left())
	}
}

func TestDeleteSaysWhatWasReallyThere(t *testing.T) {
	t.Parallel()
	server := servers.Start(t, "user blind on >hunter2 ~* &* +@all -get -mget")
	opts, where := shop(t, server.Client(), nil), []string{"--redis", "redis://" + server.Addr, "--namespace", "shop:[eu]"}
	says := func(want string, args ...string) {
		t.Helper()
		if got := call(t, 0, slices.Concat(args[:1], where, args[1:])...); got != want+"\n" {
			t.Errorf("%q printed %q, want %q", args, got, want)
		}
	}
	const patterns = "\n\nKeys and tags are taken as they are, never as patterns. To remove many values, use delete-tag with a tag that they share, or reset."
	opts.Tags = []string{"brand:7"}
	for _, key := range []string{"product:1", "product:2", "product:3", "a*"} {
		must(t, straws.Set(ctx, key, 1, opts))
	}
	says(`nothing was cached under the key "product:*"`+patterns, "delete", "product:*")
	says(`nothing was cached with the tag "brand:?"`+patterns, "delete-tag", "brand:?")
	says("nothing was cached under the key \"product:1 \"\nnothing was cached under the key \"Product:1\"", "delete", "product:1 ", "Product:1")
	says("nothing was cached under the key \"prodcut:1\"\ndeleted the key \"product:1\"\ndeleted the key \"a*\"", "delete", "prodcut:1", "product:1", "a*")
	says(`nothing was cached under the key "product:1"`, "delete", "product:1")
	says("nothing was cached with the tag \"product:2\"\ndeleted the tag \"brand:7\"", "delete-tag", "product:2", "brand:7")
	says(`nothing was cached with the tag "brand:7"`, "delete-tag", "brand:7")
	says(`the key "product:2" had no value any more, after an invalidation of a tag or a reset`, "delete", "product:2")
	_, err := straws.Cache(ctx, "slow", func(context.Context) (int, error) {
		says(`the key "slow" was being loaded; that load will not be stored`, "delete", "slow")
		return 1, nil
	}, opts)
	must(t, err)
	if d := callJSON[deletion](t, append([]string{"delete", "slow", "product:3"}, where...)...); fmt.Sprint(d.Found) != "[absent invalidated]" {
		t.Errorf("the report is %+v", d)
	}

	must(t, straws.Set(ctx, "k", 1, opts))
	says(`invalidated the key "k", but could not read what it had`, "delete", "k", "--redis", "redis://blind:hunter2@"+server.Addr)
	says(`nothing was cached under the key "k"`, "delete", "k")
}

func TestResetAsksFirst(t *testing.T) {
	server := servers.Start(t)
	args := []string{"reset", "--redis", "redis://" + server.Addr, "--namespace", "shop:[eu]"}
	defer func(stdin *os.File) { os.Stdin = stdin }(os.Stdin)
	typing := func(text string) *os.File {
		r, w, err := os.Pipe()
		must(t, err)
		_, err = w.WriteString(text)
		must(t, err)
		os.Stdin = r
		return w
	}
	cached := func() bool { // for a process that starts now
		_, found, err := straws.Peek[int](ctx, "k", shop(t, server.Client(), nil))
		must(t, err)
		return found
	}
	for answer, resets := range map[string]bool{"": false, "\n": false, "n\n": false, "yeah\n": false, "y\n": true, "YES\r\n": true, "yes": true} {
		must(t, straws.Set(ctx, "k", 1, shop(t, server.Client(), nil)))
		must(t, typing(answer).Close())
		if resets {
			holds(t, call(t, 0, args...), `reset the namespace "shop:[eu]"`)
		} else {
			holds(t, call(t, 1, args...), `every value in the namespace "shop:[eu]"`, "[y/N]", "nothing was reset", "--yes")
		}
		if cached() == resets {
			t.Errorf("after the answer %q, the value is cached: %t", answer, resets)
		}
	}

	must(t, straws.Set(ctx, "k", 1, shop(t, server.Client(), nil)))
	silent := typing("")
	defer func() { must(t, silent.Close()) }()
	interrupted, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
	defer cancel()
	if status := run(interrupted, args, io.Discard, io.Discard); status != 1 || !cached() {
		t.Errorf("after an interrupt the status is %d, or the value is gone", status)
	}
	holds(t, call(t, 0, "reset", "--yes", args[1], args[2]), "check --namespace")
	if r := callJSON[reset](t, append(args, "--yes")...); !r.InUse || cached() {
		t.Errorf("the report is %+v, or the value is still there", r)
	}
}

func TestInspectUnderstandsEveryKindOfEntry(t *testing.T) {
	t.Parallel()
	type Discount struct{ Percent int }
	type offer struct {
		Name  string
		Sizes []struct{ Width int }
		*Discount
	}
	server := servers.Start(t)
	opts := shop(t, server.Client(), nil)
	shows := func(key string, parts ...string) {
		t.Helper()
		var output string
		servers.Eventually(t, "inspect shows "+parts[0], func() bool { // the names are stored in the background
			output = call(t, 0, "inspect", key, "--redis", "redis://"+server.Addr, "--namespace", "shop:[eu]")
			return strings.Contains(output, parts[0])
		})
		holds(t, output, parts...)
	}
	must(t, straws.Set(ctx, "plain", offer{"hat", []struct{ Width int }{{7}}, &Discount{5}}, opts))
	shows("plain", `{"Discount":{"Percent":5},"Name":"hat","Sizes":[{"Width":7}]}`)
	must(t, straws.Set(ctx, "exact", offer{Name: "cap"}, opts))
	shows("exact", `{"Discount":null,"Name":"cap","Sizes":null}`)

	type cart struct {
		Lines    []*Discount
		Selected *Discount
		Extra    any
		Addr     netip.Addr
		At       time.Time
	}
	line, at := &Discount{5}, time.Unix(0, 0).In(time.FixedZone("JST", 9*3600))
	must(t, straws.Set(ctx, "cart", cart{[]*Discount{line}, line, uint8(3), netip.IPv6Loopback(), at}, opts))
	shows("cart", `"Lines":[{"Percent":5}]`, `"Selected":"(shared`, `"Extra":3`, `"At":["1970-01-01T00:00:00Z","","JST",32400]`)
	asJSON := opts
	asJSON.Codec = straws.JSONCodec()
	must(t, straws.Set(ctx, "zoned", at, asJSON))
	shows("zoned", `"1970-01-01T09:00:00+09:00"`, "encoding json")

	compressed, proto := opts, opts
	compressed.Compress, proto.Codec = true, strawsproto.Codec()
	must(t, straws.Set(ctx, "long", strings.Repeat("again and ", 500), compressed))
	shows("long", "again and again", "bytes, compressed")
	must(t, straws.Set(ctx, "proto", wrapperspb.String("hello"), proto))
	shows("proto", `{"1":["hello"]}`, "protobuf")

	handler := strawshttp.Middleware(strawshttp.Config{Options: opts})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.URL.Path[1:])
		_, _ = io.WriteString(w, "<p>hello")
	}))
	for _, path := range []string{"/public", "/private"} {
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, path, nil))
	}
	shows("http:http://example.com/public", `"body":"<p>hello"`, `"status":200`)
	shows("http:http://example.com/private", "cannot be shared", `"because":["private"]`)

	_, err := straws.Cache(ctx, "stormy", func(context.Context) (int, error) {
		must(t, opts.Client.Delete(ctx, "stormy"))
		shows("stormy", "crowded", "state absent")
		return 1, nil
	}, opts)
	must(t, err)
}

func TestDoctorChargesABatchOnce(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	keys := make([]string, 200)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	_, err := straws.CacheMany(ctx, keys, func(_ context.Context, keys []string) (map[string]int, error) {
		time.Sleep(100 * time.Millisecond)
		values := map[string]int{}
		for _, key := range keys {
			values[key] = 1
		}
		return values, nil
	}, shop(t, server.Client(), nil))
	must(t, err)
	d := callJSON[diagnosis](t, "doctor", "--redis", "redis://"+server.Addr)
	if checks(d) != "cliff" || len(d.Costliest) != 1 || d.Costliest[0].Batch != 200 {
		t.Fatalf("diagnosis: %+v", d)
	}
	_, said, _ := strings.Cut(strings.TrimSuffix(d.Findings[0].Detail, " to load."), "they took ")
	if total, err := time.ParseDuration(said); err != nil || total > 2*time.Duration(d.Costliest[0].LoadTime) {
		t.Errorf("a batch that took %v is said to have taken %s", d.Costliest[0].LoadTime, said)
	}
}

func TestDoctorListsTheBusiestKeysOfEachClass(t *testing.T) {
	t.Parallel()
	server := servers.Start(t, "user blind on >hunter2 ~* &* +@all -monitor", "user web on >hunter2 ~* &* +@all")
	opts := shop(t, server.Client(), nil)
	reading, stop := context.WithCancel(ctx)
	var reader sync.WaitGroup
	defer reader.Wait()
	defer stop()
	reader.Go(func() {
		for i := 0; reading.Err() == nil; i++ {
			for _, key := range []string{"product:\"hot\xff", fmt.Sprint("product:", i%30), fmt.Sprint("user:", i%2)} {
				_, _, _ = straws.Peek[int](ctx, key, opts)
			}
		}
	})
	args := []string{"doctor", "--busiest", "1s", "--redis"}
	var d diagnosis
	servers.Eventually(t, "a watch has seen a round of the reader", func() bool {
		d = callJSON[diagnosis](t, append(args, "redis://web:hunter2@"+server.Addr)...)
		return len(d.Busiest) == 2 && len(d.Busiest[0].Keys) >= 10
	})
	if d.Busiest[0].Class != "product" || len(d.Busiest[0].Keys) != 10 ||
		!strings.HasPrefix(d.Busiest[0].Keys[0].Key, `product:"hot`) || len(d.Busiest[1].Keys) != 2 {
		t.Errorf("the busiest are %+v", d.Busiest)
	}
	holds(t, d.text(), `class "user" in the namespace "shop:[eu]"`)
	holds(t, call(t, 0, append(args, "redis://blind:hunter2@"+server.Addr)...), "Could not check the busiest keys")
}

func TestDoctorNoticesHintsThatDoNotArriveAndRunsNoScriptWithoutAKey(t *testing.T) {
	servers.Slow(t)
	t.Parallel()
	addr := servers.NewMock(t, servers.Start(t).Addr, func(args []string) (reply string) {
		switch {
		case args[0] == "eval" && args[2] == "0":
			return "-ERR EVAL needs a key\r\n"
		case args[0] == "publish" || args[0] == "eval" && strings.Contains(args[1], "redis.call('PUBLISH'"):
			return ":0\r\n"
		}
		return ""
	})
	if got := checks(callJSON[diagnosis](t, "doctor", "--redis", "redis://"+addr)); got != "hints" {
		t.Errorf("it found %q", got)
	}
}
