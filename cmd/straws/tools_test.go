package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
	"github.com/drawstraws/straws/strawshttp"
	"github.com/drawstraws/straws/strawsproto"
)

func TestDeleteAndDeleteTagReachTheFleet(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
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

func TestInspectUnderstandsEveryKindOfEntry(t *testing.T) {
	t.Parallel()
	type Discount struct{ Percent int }
	type offer struct {
		Name  string
		Sizes []struct{ Width int }
		*Discount
	}
	server := redistest.Start(t)
	opts := shop(t, server.Client(), nil)
	shows := func(key string, parts ...string) {
		t.Helper()
		var output string
		redistest.Eventually(t, "inspect shows "+parts[0], func() bool { // the names are stored in the background
			output = call(t, 0, "inspect", key, "--redis", "redis://"+server.Addr, "--namespace", "shop:[eu]")
			return strings.Contains(output, parts[0])
		})
		holds(t, output, parts...)
	}
	must(t, straws.Set(ctx, "plain", offer{"hat", []struct{ Width int }{{7}}, &Discount{5}}, opts))
	shows("plain", `{"Name":"hat","Percent":5,"Sizes":[{"Width":7}]}`)
	must(t, straws.Set(ctx, "exact", offer{Name: "cap"}, opts))
	shows("exact", `{"Discount":null,"Name":"cap","Sizes":null}`)

	compressed, proto := opts, opts
	compressed.Compress, proto.Codec = true, strawsproto.Codec()
	must(t, straws.Set(ctx, "long", strings.Repeat("again and ", 500), compressed))
	shows("long", "again and again", "bytes, compressed")
	must(t, straws.Set(ctx, "proto", wrapperspb.String("hello"), proto))
	shows("proto", `{"1":["hello"]}`, "protobuf")

	handler := strawshttp.Middleware(strawshttp.Config{Options: opts})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.URL.Path[1:])
		w.Header().Set("Etag", `"1"`)
		_, _ = io.WriteString(w, "<p>hello")
	}))
	for _, path := range []string{"/public", "/private", "/no-cache"} {
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, path, nil))
	}
	shows("http:http://example.com/public", `"body":"<p>hello"`, `"status":200`)
	shows("http:http://example.com/private", "cannot be shared")
	shows("http:http://example.com/no-cache", `"body":"<p>hello"`, "has to confirm")

	_, err := straws.Cache(ctx, "stormy", func(context.Context) (int, error) {
		must(t, opts.Client.Delete(ctx, "stormy"))
		shows("stormy", "crowded", "state absent")
		return 1, nil
	}, opts)
	must(t, err)
}

func TestDoctorChargesABatchOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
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
	server := redistest.Start(t, "user blind on >hunter2 ~* &* +@all -monitor", "user web on >hunter2 ~* &* +@all")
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
	redistest.Eventually(t, "a watch has seen a round of the reader", func() bool {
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
	redistest.Slow(t)
	t.Parallel()
	addr := redistest.NewMock(t, redistest.Start(t).Addr, func(args []string) (reply string) {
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
