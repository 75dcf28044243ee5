package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
)

type diagnosis struct {
	Servers   int         `json:"servers"`
	Entries   int         `json:"entries"`
	Complete  bool        `json:"complete"` // the scan reached the end of every server
	Findings  []finding   `json:"findings"`
	Costliest []sampled   `json:"costliest"`
	Busiest   []busyClass `json:"busiest,omitempty"`
}

type finding struct {
	Check  string `json:"check"`
	Server string `json:"server,omitempty"`
	Detail string `json:"detail"`
	Advice string `json:"advice"`
}

// sampled is an entry that the scan found.
type sampled struct {
	StoreKey string `json:"store_key"`
	LoadTime span   `json:"load_time_ms"`
	Size     int64  `json:"size"`
	Batch    int    `json:"batch"` // entries that were seen from the same load, which took LoadTime
	info     straws.EntryInfo
}

func declareDoctor(flags *flag.FlagSet) action {
	address := declareRedis(flags)
	namespace := flags.String("namespace", "", "look only at this `NAME`, and check the user's rights to it (default all)")
	limit := flags.Int("limit", 10_000, "scan about `N` keys on each server")
	watch := flags.Duration("busiest", 0, "also watch the reads for this `TIME` with MONITOR, which slows Redis down, and list the busiest keys")
	return func(ctx context.Context, _ []string, _ io.Writer) (report, error) {
		if *watch < 0 || *watch > time.Minute {
			return nil, usageError("--busiest must be a minute at most")
		}
		if *limit <= 0 {
			return nil, usageError("--limit must be positive")
		}
		rdb, err := address.connect(ctx)
		if err != nil {
			return nil, err
		}
		defer func() { _ = rdb.Close() }()
		d, err := diagnose(ctx, rdb, *namespace, *limit)
		if *watch > 0 && err == nil {
			var refusal error
			d.Busiest, refusal = watchReads(ctx, rdb, *namespace, *watch)
			if refusal != nil {
				d.Findings = append(d.Findings, unchecked("the busiest keys", refusal))
			}
		}
		return d, err
	}
}

func diagnose(ctx context.Context, rdb redis.UniversalClient, namespace string, limit int) (diagnosis, error) {
	root := "straws:"
	pattern := "straws:*"
	if keys := entry.NewKeyspace(namespace); namespace != "" {
		root = keys.Root
		pattern = keys.Pattern("*")
	}
	d := diagnosis{Complete: true, Findings: []finding{}} // lists, not null, in JSON
	entries := []sampled{}
	scanned := true
	var mu sync.Mutex
	examine := func(ctx context.Context, server *redis.Client) error {
		roots := map[string]bool{root: true} // one that has just been voided has no entries
		found, complete, err := scan(ctx, server, pattern, limit, func(key string) { roots[rootOf(key)] = true })
		root := root
		if namespace == "" && len(found) > 0 { // rights are checked on a namespace in use
			root = rootOf(found[0].StoreKey)
		}
		findings := slices.Concat(checkMemory(ctx, server), checkAccess(ctx, server, root))
		for _, root := range slices.Sorted(maps.Keys(roots)) {
			findings = append(findings, checkFailover(ctx, server, root)...)
		}
		mu.Lock()
		defer mu.Unlock()
		if denied(err) {
			f := unchecked("the entries", err)
			if strings.Contains(err.Error(), "'scan'") {
				f = uncheckedAndMissed("the entries", err, "SCAN", "the failover of one node of several empties the whole cache")
			}
			findings = append(findings, f)
			err = nil
			scanned = false
		}
		for _, f := range findings {
			f.Server = server.Options().Addr
			d.Findings = append(d.Findings, f)
		}
		d.Servers++
		d.Complete = d.Complete && complete
		entries = append(entries, found...)
		return err
	}
	if err := eachServer(ctx, rdb, examine); err != nil {
		return d, fmt.Errorf("scanning Redis: %w", err)
	}
	if namespace != "" && len(entries) == 0 && scanned {
		d.Findings = append(d.Findings, emptyNamespace(ctx, rdb, namespace, limit))
	}
	countBatches(entries)

	slices.SortStableFunc(d.Findings, func(a, b finding) int { return cmp.Compare(a.Server, b.Server) })
	slices.SortFunc(entries, func(a, b sampled) int {
		return cmp.Or(cmp.Compare(b.LoadTime, a.LoadTime), cmp.Compare(a.StoreKey, b.StoreKey))
	})
	d.Findings = append(append(d.Findings, checkCliffs(entries)...), checkSlowLoads(entries)...)
	d.Entries = len(entries)
	listed := map[load]bool{} // a batch is one row
	entries = slices.DeleteFunc(entries, func(e sampled) bool {
		again := listed[e.load()]
		listed[e.load()] = true
		return again || e.LoadTime == 0
	})
	d.Costliest = entries[:min(len(entries), 10)]
	return d, nil
}

// eachServer calls do for the one server, or for a Cluster's primaries side by side.
func eachServer(ctx context.Context, rdb redis.UniversalClient, do func(context.Context, *redis.Client) error) error {
	if cluster, ok := rdb.(*redis.ClusterClient); ok {
		return cluster.ForEachMaster(ctx, do)
	}
	return do(ctx, rdb.(*redis.Client))
}

// load tells one call of a loader from another: its entries have the same times,
// to the millisecond and the microsecond.
type load struct {
	ended int64
	took  span
}

func (e sampled) load() load { return load{e.info.CreatedAt.UnixMilli(), e.LoadTime} }

func countBatches(entries []sampled) {
	sizes := map[load]int{}
	for _, e := range entries {
		sizes[e.load()]++
	}
	for i := range entries {
		entries[i].Batch = sizes[entries[i].load()]
	}
}

// emptyNamespace says that a namespace has no entries, and which others do.
func emptyNamespace(ctx context.Context, rdb redis.UniversalClient, namespace string, limit int) finding {
	var mu sync.Mutex
	others := map[string]bool{}
	_ = eachServer(ctx, rdb, func(ctx context.Context, server *redis.Client) error { // what was found will do
		found, _, err := scan(ctx, server, "straws:*", limit, func(string) {})
		mu.Lock()
		defer mu.Unlock()
		for _, e := range found {
			name, _ := url.PathUnescape(strings.TrimPrefix(rootOf(e.StoreKey), "straws:"))
			others[name] = true
		}
		return err
	})
	f := finding{Check: "namespace", Detail: fmt.Sprintf("Nothing was found in the namespace %q, or in any other.", namespace), Advice: "Check --namespace and --redis."}
	if names := slices.Sorted(maps.Keys(others)); len(names) > 0 {
		f.Detail = fmt.Sprintf("Nothing was found in the namespace %q. These have entries: %.100q.", namespace, names[:min(len(names), 20)])
	}
	return f
}

// rootOf returns the start of a key, up to the end of its namespace.
func rootOf(storeKey string) string {
	namespace, _, _ := strings.Cut(strings.TrimPrefix(storeKey, "straws:"), ":")
	return "straws:" + namespace
}

func (e sampled) life() time.Duration { return e.info.ExpiresAt.Sub(e.info.CreatedAt) }

// scan reads the headers of the entries among about limit keys of a server. It shows each key to see.
func scan(ctx context.Context, server *redis.Client, pattern string, limit int, see func(string)) (entries []sampled, complete bool, err error) {
	const page = 500
	seen := map[string]bool{} // SCAN may repeat a key
	for cursor := uint64(0); limit > 0 && !complete; limit -= page {
		var keys []string
		if keys, cursor, err = server.Scan(ctx, cursor, pattern, int64(min(limit, page))).Result(); err != nil {
			return entries, false, err
		}
		complete = cursor == 0
		pipe := server.Pipeline()
		heads := make([]*redis.StringCmd, len(keys))
		sizes := make([]*redis.IntCmd, len(keys))
		for i, key := range keys {
			see(key)
			heads[i] = pipe.GetRange(ctx, key, 0, straws.HeadSize-1)
			sizes[i] = pipe.StrLen(ctx, key)
		}
		_, _ = pipe.Exec(ctx) // each command has its error
		for i, key := range keys {
			head, err := heads[i].Bytes()
			if err != nil && !redis.HasErrorPrefix(err, "WRONGTYPE") && !redis.HasErrorPrefix(err, "ASK") && !redis.HasErrorPrefix(err, "MOVED") {
				return entries, false, err
			}
			if info, ok := straws.ParseHead(key, head); ok && !info.CreatedAt.IsZero() && !seen[key] {
				seen[key] = true
				entries = append(entries, sampled{StoreKey: key, LoadTime: span(info.LoadTime), Size: sizes[i].Val(), info: info})
			}
		}
	}
	return entries, complete, nil
}

func (d diagnosis) text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "Servers: %d. Entries looked at: %d", d.Servers, d.Entries)
	if !d.Complete {
		b.WriteString(", which is a sample; --limit widens it")
	}
	b.WriteString(".\n")
	if len(d.Findings) == 0 {
		b.WriteString("\nNo findings.\n")
	}
	for _, f := range d.Findings {
		fmt.Fprintf(&b, "\n%s\n  %s\n  To do: %s\n", printable(strings.TrimSpace("["+f.Check+"] "+f.Server)), printable(f.Detail), f.Advice)
	}
	if len(d.Costliest) > 0 {
		rows := []string{"  load\tbytes\tkey"}
		for _, e := range d.Costliest {
			row := fmt.Sprintf("  %v\t%d\t%s", e.LoadTime, e.Size, shorten(strconv.Quote(e.StoreKey), 200))
			if e.Batch > 1 {
				row += fmt.Sprintf(", in a batch with %d more", e.Batch-1)
			}
			rows = append(rows, row)
		}
		b.WriteString("\nCostliest to rebuild:\n" + table(rows...))
		b.WriteString("  To do: give these StaleIfError and a StaleWait, and prefer MarkStale to Delete for them.\n")
	}
	for _, class := range d.Busiest {
		b.WriteString(class.text())
	}
	return b.String()
}
