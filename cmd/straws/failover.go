package main

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rollback"
)

// failoverNews is for how long a failover that has been dealt with is reported.
const failoverNews = 7 * 24 * time.Hour

// checkFailover reports the latest restart or failover of a server, as the namespace that starts with root has it.
func checkFailover(ctx context.Context, server *redis.Client, root string) []finding {
	keys := entry.Keyspace{Root: root}
	var stored *redis.StringCmd
	for n := 0; stored == nil || n < 1<<12 && redis.HasErrorPrefix(stored.Err(), "MOVED"); n++ {
		stored = server.Get(ctx, keys.Marker(n))
	}
	m := rollback.ParseMarker([]byte(stored.Val()))
	info := server.InfoMap(ctx)
	canTell := info.Item("Replication", "role") == "master" && m.Run != ""
	since := m.Since.Time().UTC()
	found := fmt.Sprintf("At %s the clients of %.200q found that this server had restarted or failed over. ", since.Format(time.RFC3339), root)

	f := finding{Check: "failover", Advice: "Nothing, if that was expected. A planned failover that loses no write costs no loads."}
	switch {
	case m.State == "":
		return nil
	case canTell && m.Run != info.Item("Server", "run_id"):
		f.Detail = fmt.Sprintf("This server has restarted or failed over since a client of %.200q last used it.", root)
		f.Advice = "Expect its values to be loaded again, unless the clients set KeepAfterFailover."
	case m.State == rollback.Kept:
		f.Detail = found + "They kept its values, so some that were invalidated may be served."
		f.Advice = "Run straws reset if that matters. A client without KeepAfterFailover removes them by itself."
	case m.State == rollback.Voiding:
		f.Detail = found + "They are removing its values, and do without it meanwhile."
	case m.State == rollback.Voided && time.Since(since) < failoverNews:
		f.Detail = found + "They removed its values, since it may have lost invalidations."
	default:
		return nil
	}
	return []finding{f}
}
