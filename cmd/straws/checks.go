package main

import (
	"context"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

func unchecked(what string, err error) finding {
	f := finding{Check: "unchecked", Detail: fmt.Sprintf("Could not check %s: %v", what, err), Advice: "Nothing. The library does not need this command."}
	if denied(err) {
		f.Advice = "Run doctor again as a user that may. The library does not need this right."
	}
	return f
}

// uncheckedAndMissed is unchecked for a command that the library does better with.
func uncheckedAndMissed(what string, err error, command, harm string) finding {
	f := unchecked(what, err)
	f.Advice = fmt.Sprintf("Let scripts run %s if you can. Without it, %s.", command, harm)
	if denied(err) {
		f.Advice = fmt.Sprintf("Grant +%s. Without it, %s.", strings.ToLower(command), harm)
	}
	return f
}

func checkMemory(ctx context.Context, server *redis.Client) (findings []finding) {
	info, err := server.InfoMap(ctx).Result()
	if err != nil {
		return []finding{uncheckedAndMissed("memory and evictions", err, "INFO", "SCRIPT FLUSH, or a failover that loses nothing, empties the cache")}
	}
	number := func(section, name string) int64 {
		n, _ := strconv.ParseInt(info[section][name], 10, 64) // zero if a server does not say
		return n
	}
	limit := number("Memory", "maxmemory")
	policy := info["Memory"]["maxmemory_policy"]
	if evicted := number("Stats", "evicted_keys"); evicted > 0 {
		findings = append(findings, finding{Check: "evictions",
			Detail: fmt.Sprintf("%d keys were evicted since the counters were reset. An evicted entry is a cold miss, with no old value to serve.", evicted),
			Advice: "Raise maxmemory, or shorten MaxAge and StaleIfError for large values."})
	}
	harm := ""
	switch {
	case limit == 0:
	case policy == "noeviction":
		harm = fmt.Sprintf("Memory is %d%% used. Once it is full no ticket can be written, and every process loads for itself.", 100*number("Memory", "used_memory")/limit)
	case policy == "volatile-ttl":
		harm = "It evicts tickets first, since they expire soonest, and then several processes load one key."
	case strings.HasSuffix(policy, "-random"):
		harm = "It evicts the hottest entries as readily as the coldest."
	}
	if harm != "" {
		findings = append(findings, finding{Check: "policy", Detail: "maxmemory-policy is " + policy + ". " + harm,
			Advice: "Use allkeys-lru, or volatile-lru if the server also holds data that must stay."})
	}
	return findings
}

// A cliff is many entries that expire within a hundredth of their life, and
// that are a large part of those with a like life. Spread evenly they would be
// 1%, and with a Jitter of a tenth of MaxAge 10%.
const cliffEntries, cliffPercent = 50, 15

func checkCliffs(entries []sampled) (findings []finding) {
	byLife := map[int][]sampled{} // by its power of two
	for _, e := range entries {
		size := bits.Len64(uint64(e.life()))
		byLife[size] = append(byLife[size], e)
	}
	for _, size := range slices.Sorted(maps.Keys(byLife)) {
		cliff := densest(byLife[size])
		alike := len(byLife[size-1]) + len(byLife[size]) + len(byLife[size+1])
		if len(cliff) < cliffEntries || 100*len(cliff) < cliffPercent*alike {
			continue
		}
		var cost span
		for _, e := range cliff {
			cost += e.LoadTime / span(e.Batch)
		}
		first := cliff[0].info.ExpiresAt
		last := cliff[len(cliff)-1].info.ExpiresAt
		findings = append(findings, finding{Check: "cliff",
			Detail: fmt.Sprintf("%d entries expire within %v of %s, such as %.200q. Together they took %v to load.",
				len(cliff), span(last.Sub(first)), first.Format(time.RFC3339), cliff[0].StoreKey, cost),
			Advice: fmt.Sprintf("Set Jitter to %v or more for these keys.", span(cliff[0].life()/5))})
	}
	return findings
}

// densest returns the most entries that expire within a hundredth of their life.
func densest(entries []sampled) (most []sampled) {
	slices.SortFunc(entries, func(a, b sampled) int { return a.info.ExpiresAt.Compare(b.info.ExpiresAt) })
	first := 0
	for last, e := range entries {
		for first < last && e.info.ExpiresAt.Sub(entries[first].info.ExpiresAt) > e.life()/100 {
			first++
		}
		if last+1-first > len(most) {
			most = entries[first : last+1]
		}
	}
	return most
}

// checkSlowLoads finds entries whose refresh cannot end before they expire.
func checkSlowLoads(costliestFirst []sampled) []finding {
	slow := slices.DeleteFunc(slices.Clone(costliestFirst), func(e sampled) bool {
		return e.info.NotFound || e.info.Ticket != 0 || e.info.LoadTime <= e.info.ExpiresAt.Sub(e.info.NextCheck) || e.LoadTime == 0
	})
	if len(slow) == 0 {
		return nil
	}
	return []finding{{Check: "slow-load",
		Detail: fmt.Sprintf("Entries that take longer to load than they have between coming due and expiring: %d, such as %.200q (%v). Their readers wait in every cycle.",
			len(slow), slow[0].StoreKey, slow[0].LoadTime),
		Advice: "Make the gap between MinAge and MaxAge three times the load or more."}}
}
