package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
)

type diagnosis struct {
	Servers   int       `json:"servers"`
	Entries   int       `json:"entries"`
	Complete  bool      `json:"complete"` // the scan reached the end of every server
	Findings  []finding `json:"findings"`
	Costliest []sampled `json:"costliest"`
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
	info     straws.EntryInfo
}

func declareDoctor(flags *flag.FlagSet) action {
	address := declareRedis(flags)
	namespace := flags.String("namespace", "", "look only at this `NAME`, and check the user's rights to it (default all)")
	limit := flags.Int("limit", 10_000, "scan about `N` keys on each server")
	return func(ctx context.Context, _ []string, _ io.Writer) (report, error) {
		if *limit <= 0 {
			return nil, usageError("--limit must be positive")
		}
		rdb, err := connect(ctx, address())
		if err != nil {
			return nil, err
		}
		defer func() { _ = rdb.Close() }()
		return diagnose(ctx, rdb, *namespace, *limit)
	}
}

var (
	namespaceEscaper = strings.NewReplacer("%", "%25", ":", "%3A", "{", "%7B", "}", "%7D") // as in docs/format.md
	globEscaper      = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
)

func diagnose(ctx context.Context, rdb redis.UniversalClient, namespace string, limit int) (diagnosis, error) {
	root, pattern := "straws:", "straws:*"
	if namespace != "" {
		root += namespaceEscaper.Replace(namespace)
		pattern = globEscaper.Replace(root) + ":*"
	}
	d := diagnosis{Complete: true, Findings: []finding{}} // lists, not null, in JSON
	entries := []sampled{}
	var mu sync.Mutex
	examine := func(ctx context.Context, server *redis.Client) error {
		found, complete, err := scan(ctx, server, pattern, limit)
		root := root
		if namespace == "" && len(found) > 0 { // rights are checked on a namespace in use
			root = found[0].root()
		}
		findings := slices.Concat(checkMemory(ctx, server), checkRights(ctx, server, root))
		if redis.HasErrorPrefix(err, "NOPERM") {
			findings, err = append(findings, unchecked("the entries", err)), nil
		}
		mu.Lock()
		defer mu.Unlock()
		for _, f := range findings {
			f.Server = server.Options().Addr
			d.Findings = append(d.Findings, f)
		}
		d.Servers, d.Complete, entries = d.Servers+1, d.Complete && complete, append(entries, found...)
		return err
	}
	var err error
	switch rdb := rdb.(type) {
	case *redis.ClusterClient:
		err = rdb.ForEachMaster(ctx, examine)
	case *redis.Client:
		err = examine(ctx, rdb)
	}
	if err != nil {
		return d, fmt.Errorf("scanning Redis: %w", err)
	}

	slices.SortStableFunc(d.Findings, func(a, b finding) int { return cmp.Compare(a.Server, b.Server) })
	slices.SortFunc(entries, func(a, b sampled) int {
		return cmp.Or(cmp.Compare(b.LoadTime, a.LoadTime), cmp.Compare(a.StoreKey, b.StoreKey))
	})
	d.Findings = append(append(d.Findings, checkCliffs(entries)...), checkSlowLoads(entries)...)
	d.Entries = len(entries)
	d.Costliest = slices.DeleteFunc(entries[:min(len(entries), 10)], func(e sampled) bool { return e.LoadTime == 0 })
	return d, nil
}

// root returns the start of the key, up to the end of its namespace.
func (e sampled) root() string {
	namespace, _, _ := strings.Cut(strings.TrimPrefix(e.StoreKey, "straws:"), ":")
	return "straws:" + namespace
}

func (e sampled) life() time.Duration { return e.info.ExpiresAt.Sub(e.info.CreatedAt) }

// scan reads the headers of the entries among about limit keys of a server.
func scan(ctx context.Context, server *redis.Client, pattern string, limit int) (entries []sampled, complete bool, err error) {
	const page = 500
	seen := map[string]bool{} // SCAN may repeat a key
	for cursor := uint64(0); limit > 0 && !complete; limit -= page {
		var keys []string
		if keys, cursor, err = server.Scan(ctx, cursor, pattern, int64(min(limit, page))).Result(); err != nil {
			return entries, false, err
		}
		complete = cursor == 0
		pipe := server.Pipeline()
		heads, sizes := make([]*redis.StringCmd, len(keys)), make([]*redis.IntCmd, len(keys))
		for i, key := range keys {
			heads[i], sizes[i] = pipe.GetRange(ctx, key, 0, straws.HeadSize-1), pipe.StrLen(ctx, key)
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
			rows = append(rows, fmt.Sprintf("  %v\t%d\t%s", e.LoadTime, e.Size, shorten(strconv.Quote(e.StoreKey), 200)))
		}
		b.WriteString("\nCostliest to rebuild:\n" + table(rows...))
		b.WriteString("  To do: give these StaleIfError and a StaleWait, and prefer MarkStale to Delete for them.\n")
	}
	return b.String()
}
