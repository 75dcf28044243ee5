package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// These bound what watching costs, here and in Redis.
const (
	maxWatchedKeys  = 100_000
	maxWatchedLines = 1_000_000 // on each server
	maxClasses      = 50
)

// busyClass is the keys of a namespace that start alike, up to their first colon.
type busyClass struct {
	Namespace string    `json:"namespace"`
	Class     string    `json:"class"`
	Rate      float64   `json:"reads_per_second"`
	Keys      []busyKey `json:"keys"`
}

type busyKey struct {
	Key  string  `json:"key"`
	Rate float64 `json:"reads_per_second"`
}

// watchReads lists the ten most read keys of each class. It asks nothing of the
// fleet, so it sees neither local hits nor the callers that share one read.
func watchReads(ctx context.Context, rdb redis.UniversalClient, namespace string, duration time.Duration) ([]busyClass, error) {
	var mu sync.Mutex
	rates := map[string]float64{}
	err := eachServer(ctx, rdb, func(ctx context.Context, server *redis.Client) error {
		counts, watched, err := monitor(ctx, server, duration)
		mu.Lock()
		defer mu.Unlock()
		for key, n := range counts {
			rates[key] = float64(n) / watched.Seconds()
		}
		return err
	})

	byClass := map[[2]string]*busyClass{}
	for storeKey, rate := range rates {
		parts := strings.SplitN(storeKey, ":", 4)
		name, _ := url.PathUnescape(parts[1])
		if namespace != "" && name != namespace {
			continue
		}
		class, _, hasClass := strings.Cut(parts[3], ":")
		if !hasClass {
			class = ""
		}
		id := [2]string{name, class}
		if byClass[id] == nil {
			byClass[id] = &busyClass{Namespace: name, Class: class}
		}
		byClass[id].Rate, byClass[id].Keys = byClass[id].Rate+rate, append(byClass[id].Keys, busyKey{parts[3], rate})
	}
	var classes []busyClass
	for _, class := range byClass {
		slices.SortFunc(class.Keys, func(a, b busyKey) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Key, b.Key)) })
		class.Keys = class.Keys[:min(len(class.Keys), 10)]
		classes = append(classes, *class)
	}
	slices.SortFunc(classes, func(a, b busyClass) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Class, b.Class)) })
	return classes[:min(len(classes), maxClasses)], err
}

// monitor counts the reads of each entry on one server. It speaks to that itself,
// on a connection of its own, so that it can see a refusal and stop on time.
func monitor(ctx context.Context, server *redis.Client, duration time.Duration) (counts map[string]int, watched time.Duration, err error) {
	opts := server.Options()
	conn, err := opts.Dialer(ctx, opts.Network, opts.Addr)
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var request string
	if opts.Password != "" {
		request = encodeCommand("AUTH", cmp.Or(opts.Username, "default"), opts.Password)
	}
	start := time.Now()
	if _, err = io.WriteString(conn, request+encodeCommand("MONITOR")); err != nil {
		return nil, 0, err
	}
	_ = conn.SetReadDeadline(start.Add(duration)) // a failure shows in the read

	counts = map[string]int{}
	database := fmt.Sprintf(" [%d ", opts.DB)
	lines := bufio.NewReader(conn)
	for range maxWatchedLines {
		line, err := lines.ReadString('\n')
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return counts, time.Since(start), nil
		case err != nil:
			return nil, 0, err
		case line[0] == '-':
			return nil, 0, errors.New(strings.TrimSpace(line[1:]))
		}
		if source, command, _ := strings.Cut(line, `] "`); strings.Contains(source, database) {
			count(counts, entriesReadBy(command))
		}
	}
	return counts, time.Since(start), nil
}

func encodeCommand(args ...string) string {
	text := fmt.Sprintf("*%d\r\n", len(args))
	for _, arg := range args {
		text += fmt.Sprintf("$%d\r\n%s\r\n", len(arg), arg)
	}
	return text
}

// entriesReadBy returns the main entries among the keys of a GET or an MGET, given
// MONITOR's line from after the first quote.
func entriesReadBy(command string) (keys []string) {
	name, args, _ := strings.Cut(command, `" `)
	for name == "get" || name == "mget" {
		quoted, err := strconv.QuotedPrefix(args)
		if err != nil {
			break
		}
		key, _ := strconv.Unquote(quoted) // it has just been checked
		if parts := strings.SplitN(key, ":", 4); len(parts) == 4 && parts[0] == "straws" && parts[2] == "e" {
			keys = append(keys, key)
		}
		args = strings.TrimPrefix(args[len(quoted):], " ")
	}
	return keys
}

// count adds keys to counts. When those are too many, the rarest make room.
func count(counts map[string]int, keys []string) {
	for _, key := range keys {
		counts[strings.Clone(key)]++
	}
	for least := 1; len(counts) > maxWatchedKeys; least++ {
		maps.DeleteFunc(counts, func(_ string, n int) bool { return n <= least })
	}
}

func (c busyClass) text() string {
	rows := []string{"  reads/s\tkey"}
	for _, k := range c.Keys {
		rows = append(rows, fmt.Sprintf("  %.1f\t%s", k.Rate, shorten(strconv.Quote(k.Key), 200)))
	}
	return fmt.Sprintf("\nBusiest keys of the class %.200q in the namespace %.200q, of %.0f reads a second:\n", c.Class, c.Namespace, c.Rate) + table(rows...)
}
