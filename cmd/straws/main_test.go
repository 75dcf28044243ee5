package main

import (
	"context"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
)

var ctx = context.Background()

func TestMain(m *testing.M) {
	servers.Quiet()
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// call runs the command, and returns its output: stdout if the status is zero.
func call(t *testing.T, status int, args ...string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	if got := run(ctx, args, &stdout, &stderr); got != status {
		t.Fatalf("%q exited with %d, want %d\n%s%s", args, got, status, &stdout, &stderr)
	}
	all := stdout.String() + stderr.String()
	if strings.ContainsFunc(all, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) || strings.Contains(all, "hunter2") {
		t.Fatalf("%q printed a control character or the password: %q", args, all)
	}
	if status == 0 {
		return stdout.String()
	}
	return stderr.String()
}

func callJSON[T any](t *testing.T, args ...string) (result T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(call(t, 0, append(args, "--json")...)), &result))
	return result
}

func (s *span) UnmarshalJSON(data []byte) error {
	d, err := time.ParseDuration(string(data) + "ms")
	*s = span(d)
	return err
}

func holds(t *testing.T, output string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(output), " "), part) {
			t.Errorf("%q is missing from:\n%s", part, output)
		}
	}
}

func shop(t *testing.T, rdb redis.UniversalClient, codec straws.Codec) straws.Options {
	c, err := straws.New(straws.Config{Store: straws.NewRedisStore(rdb), Namespace: "shop:[eu]", Codec: codec, StoreTimeout: time.Minute, Lease: time.Minute})
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return straws.Options{Client: c, MaxAge: time.Hour}
}

func TestHelpAndMistakes(t *testing.T) {
	holds(t, call(t, 0, "--help"), "demo", "inspect KEY", "doctor", "delete KEY...", "delete-tag TAG...", "reset")
	t.Setenv(urlVariable, "redis://:hunter2@127.0.0.1:1")
	for name := range commands {
		holds(t, call(t, 0, name, "--help"), "--json", "--redis URL")
	}
	const secret = "redis://:hunter2@127.0.0.1:1"
	for _, args := range [][]string{
		{}, {secret}, {"inspect"}, {"inspect", "k", secret}, {"doctor", "--nonsense"}, {"doctor", "--limit", secret},
		{"doctor", "--limit", "0"}, {"demo", "--duration", "1ms"}, {"delete"}, {"reset", "shop"}, {"delete-tag", secret}, {"doctor", "--busiest", "1h"},
	} {
		holds(t, call(t, 2, args...), "usage:")
	}
	for _, bad := range []string{"redis://:hunter2 @x", "http://:hunter2@x", "redis://u:1/hunter2@x", "redis://hunter2:1#@x", "redis://x?hunter2=1"} {
		holds(t, call(t, 2, "doctor", "--redis", bad), "URL is not valid")
	}
}

func TestARedisThatIsOutOrRefusesIsAClearError(t *testing.T) {
	t.Parallel()
	locked, dead := servers.Start(t, "requirepass other"), servers.Start(t)
	dead.Kill()
	for _, server := range []*servers.Server{locked, dead} {
		for _, args := range [][]string{{"inspect", "k"}, {"doctor"}, {"demo"}} {
			holds(t, call(t, 1, append(args, "--redis", "redis://:hunter2@"+server.Addr)...), "cannot reach Redis")
		}
	}
}

func TestInspect(t *testing.T) {
	addr, stop, err := servers.StartEmbedded()
	must(t, err)
	t.Cleanup(stop)
	t.Setenv(urlVariable, "redis://"+addr)
	rdb := servers.Dial(t, addr)
	opts := shop(t, rdb, nil)
	inspect := func(key string) string { return call(t, 0, "inspect", "--namespace", "shop:[eu]", "--", key) }

	const nasty = "-\x1b[2J\u009b\u202e\x7f\xff\t"
	opts.Tags = []string{nasty}
	must(t, straws.Set(ctx, nasty, map[int]any{1: nasty, 2: math.NaN(), 3: []any{float32(1.5)}}, opts))
	holds(t, inspect(nasty), "state fresh", "age ", "ticket none", "next check in 4", "expiry in ", "bytes", `\u001b[2J\u009b\u202e\u007f`, `"NaN"`, "[1.5]")
	must(t, opts.Client.MarkStale(ctx, nasty))
	holds(t, inspect(nasty), "state due")
	must(t, opts.Client.DeleteTag(ctx, nasty))
	holds(t, inspect(nasty), "state invalidated")

	opts.NotFoundAge = time.Hour
	_, _ = straws.Cache(ctx, "gone", func(context.Context) (int, error) {
		holds(t, inspect("gone"), "state loading", "lease end in")
		return 0, straws.ErrNotFound
	}, opts)
	holds(t, inspect("gone"), "value not found")
	holds(t, inspect("never"), "state absent", "--namespace")
	must(t, rdb.Set(ctx, "straws:shop%3A[eu]:e:foreign", nasty, 0).Err())
	holds(t, inspect("foreign"), "state damaged")

	long := strings.Repeat("x", 5000)
	must(t, straws.Set(ctx, "json", map[string]string{"text": long}, shop(t, rdb, straws.JSONCodec())))
	holds(t, inspect("json"), "encoding json", "--json has all of it")
	r := callJSON[entryReport](t, "inspect", "json", "--namespace", "shop:[eu]")
	if fmt.Sprint(r.Value) != "map[text:"+long+"]" || r.ExpiresAt.Sub(r.CreatedAt) != time.Hour || r.Size != 5091 || r.Age == nil {
		t.Errorf("the JSON report is %.300v", fmt.Sprintf("%+v", r))
	}
}

func checks(d diagnosis) string {
	var names []string
	for _, f := range d.Findings {
		if f.Advice != "" {
			names = append(names, f.Check)
		}
	}
	return strings.Join(names, " ")
}

func warm(t *testing.T, n int, prefix string, opts straws.Options) {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(prefix, i)
	}
	_, err := straws.CacheMany(ctx, keys, func(_ context.Context, keys []string) (map[string]int, error) {
		values := map[string]int{}
		for _, key := range keys {
			values[key] = 1
		}
		return values, nil
	}, opts)
	must(t, err)
}

func TestDoctorFindsCliffsAndCostsAndChangesNothing(t *testing.T) {
	servers.Slow(t)
	t.Parallel()
	for name, start := range map[string]func(servers.TB) *servers.Group{"one server": servers.Single, "cluster": servers.Cluster} {
		t.Run(name, func(t *testing.T) {
			group := start(t)
			opts, args := shop(t, group.Client(), nil), []string{"doctor", "--redis", "redis://" + group.Servers[0].Addr}
			opts.Jitter = opts.MaxAge / 5
			warm(t, 3000, "spread", opts)
			holds(t, call(t, 0, args...), "Entries looked at: 3000.", "No findings")

			warm(t, 300, "together", straws.Options{Client: opts.Client, MaxAge: 10 * time.Minute})
			_, err := straws.Cache(ctx, "slow\x1b", func(context.Context) (int, error) { time.Sleep(time.Second); return 1, nil },
				straws.Options{Client: opts.Client, MinAge: time.Hour, MaxAge: time.Hour + time.Millisecond})
			must(t, err)
			changes := func() (all string) {
				for _, server := range group.Servers {
					all += server.Client().InfoMap(ctx, "persistence").Item("Persistence", "rdb_changes_since_last_save") + " "
				}
				return all
			}
			before := changes()
			d := callJSON[diagnosis](t, append(args, "--namespace", "shop:[eu]")...)
			first := d.Costliest[0] // on a starved machine, a batch may take longer than the slow key
			slowest := strings.HasSuffix(first.StoreKey, "slow\x1b") || first.LoadTime > span(time.Second)
			if checks(d) != "cliff slow-load" || d.Entries != 3301 || d.Servers != len(group.Servers) || !slowest {
				t.Errorf("diagnosis: %+v", d)
			}
			holds(t, call(t, 0, args...), "300 entries expire within", "Set Jitter to 2m0s", "Costliest to rebuild")
			holds(t, call(t, 0, "inspect", "together7", args[1], args[2], "--namespace", "shop:[eu]"), "state fresh")
			if after := changes(); after != before || strings.TrimSpace(before) == "" {
				t.Errorf("writes to Redis: %q before and %q after", before, after)
			}

			if d = callJSON[diagnosis](t, append(args, "--limit", "100")...); d.Complete || d.Entries > 150*d.Servers {
				t.Errorf("with a limit of 100 it read %d entries, complete=%t", d.Entries, d.Complete)
			}
			if d = callJSON[diagnosis](t, append(args, "--namespace", "other")...); d.Entries != 0 {
				t.Errorf("another namespace has %d entries", d.Entries)
			}
			holds(t, call(t, 0, append(args, "--namespace", "shp")...), `Nothing was found in the namespace "shp". These have entries: ["shop:[eu]"]`)
		})
	}
}

func TestDoctorFindsEvictionsAndBadPolicies(t *testing.T) {
	server := servers.Start(t, "maxmemory 3mb")
	expect := func(policy, want string) {
		t.Helper()
		server.Do("config", "set", "maxmemory-policy", policy)
		if got := checks(callJSON[diagnosis](t, "doctor", "--redis", "redis://"+server.Addr)); got != want {
			t.Errorf("under %s it found %q, want %q", policy, got, want)
		}
	}
	for _, policy := range []string{"noeviction", "volatile-ttl", "allkeys-random"} {
		expect(policy, "policy")
	}
	expect("allkeys-lru", "")
	for i := range 50 {
		server.Do("set", i, strings.Repeat("x", 100_000))
	}
	expect("allkeys-lru", "evictions")
}

func TestDoctorFindsMissingRights(t *testing.T) {
	server := servers.Start(t)
	for rules, want := range map[string]string{
		"~* &* +@all":                "",
		"~* &* +@all -@scripting":    "scripts",
		"~* resetchannels +@all":     "channels",
		"~* &* +@all -publish":       "channels",
		"~* &* +@all -time":          "clock",
		"~* &* +@all -subscribe":     "channels",
		"~* &* +@all -eval -publish": "scripts channels",
		"~other:* &* +@all":          "commands",
		// What docs/redis.md asks for.
		"~straws:* &straws:* +get +mget +getrange +pttl +set +setrange +pexpire +del +eval +evalsha +time +publish +subscribe +info +scan": "",
	} {
		// Newer servers name the user in their refusals.
		must(t, server.Client().ACLSetUser(ctx, "valkey-channel", slices.Concat([]string{"reset", "resetchannels", "on", ">hunter2"}, strings.Fields(rules))...).Err())
		if got := checks(callJSON[diagnosis](t, "doctor", "--redis", "redis://valkey-channel:hunter2@"+server.Addr)); got != want {
			t.Errorf("for %s it found %q, want %q", rules, got, want)
		}
	}
}

func TestDoctorFindsASingleCommandThatIsMissing(t *testing.T) {
	servers.NeedsRedis7(t)
	server := servers.Start(t, "user default on nopass ~* &* +@all -setrange -time")
	d := callJSON[diagnosis](t, "doctor", "--redis", "redis://"+server.Addr)
	if holds(t, d.text(), "Grant ~straws:* +setrange."); checks(d) != "commands clock" {
		t.Errorf("it found %q", checks(d))
	}
}

func TestTheDemoComparesAllApproaches(t *testing.T) {
	servers.Slow(t)
	t.Parallel()
	file := filepath.Join(t.TempDir(), "chart.svg")
	c := callJSON[comparison](t, "demo", "--duration", "3s", "--svg", file)
	aside, drawn := c.Runs[0], c.Runs[1]
	if drawn.Cold.OriginCalls != 1 || aside.Cold.OriginCalls <= 1 || drawn.Steady.Requests != 900 || aside.Steady.Requests != 900 ||
		drawn.Steady.OriginCalls == 0 || drawn.Steady.OriginCalls >= aside.Steady.OriginCalls {
		t.Errorf("cache-aside: %+v %+v\nstraws: %+v %+v", aside.Cold, aside.Steady, drawn.Cold, drawn.Steady)
	}
	if drawn.Avalanche.AtOnce >= aside.Avalanche.AtOnce || drawn.Avalanche.Failed > 0 || aside.Avalanche.AtOnce <= poolSize {
		t.Errorf("the avalanche was %+v under cache-aside, and %+v under straws", aside.Avalanche, drawn.Avalanche)
	}
	if class := c.Runs[2]; class.Cold.OriginCalls != 1 || class.Steady.OriginCalls == 0 || drawn.Steady.Slow == 0 {
		t.Errorf("Cache: %+v\nClass: %+v %+v", drawn.Steady, class.Cold, class.Steady)
	}
	sum := 0
	for _, part := range aside.Timeline {
		sum += part.OriginCalls
	}
	if sum != aside.Steady.OriginCalls {
		t.Errorf("the timeline has %d of %d origin calls", sum, aside.Steady.OriginCalls)
	}
	holds(t, c.text(), "origin calls", "slow requests", "p99", "█", "one cold key straws.Cache 100 1 ")

	chart, err := os.ReadFile(file)
	must(t, err)
	must(t, xml.Unmarshal(chart, new(struct{})))
	holds(t, string(chart), fmt.Sprint(">", aside.Steady.OriginCalls, " origin calls"), fmt.Sprint(">", drawn.Steady.OriginCalls, " origin calls"))
}

func TestTheDemoLeavesAUsersRedisAsItWas(t *testing.T) {
	servers.Slow(t)
	t.Parallel()
	server := servers.Start(t)
	server.Do("set", "precious", "data")
	holds(t, call(t, 0, "demo", "--duration", "1s", "--redis", "redis://"+server.Addr), "steady traffic straws.Class 300")
	servers.Eventually(t, "the demo's keys have expired", func() bool { return fmt.Sprint(server.Do("keys", "*")) == "[precious]" })
}
