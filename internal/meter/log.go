package meter

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

// logEvery is the least time between two log lines of one topic.
const logEvery = 10 * time.Second

// logLimit spaces the lines of one topic.
type logLimit struct {
	next    atomic.Int64 // the uptime from which another may be written
	omitted atomic.Int64 // since the latest
}

// Log writes a line about n, unless one of its topic was written lately.
func (m *Meter) Log(ctx context.Context, n Note) {
	limit := &m.monitor.logs[n.Topic]
	uptime := int64(m.monitor.clock.Uptime())
	if next := limit.next.Load(); uptime < next || !limit.next.CompareAndSwap(next, uptime+int64(logEvery)) {
		limit.omitted.Add(1)
		return
	}
	m.LogNow(ctx, n, limit.omitted.Swap(0))
}

// LogNow writes a line about n, which also stands for so many that were omitted.
func (m *Meter) LogNow(ctx context.Context, n Note, omitted int64, details ...slog.Attr) {
	if n.Err != nil {
		details = append(details, slog.Any("error", n.Err))
	}
	details = append(details, m.advice(n.Topic)...)
	if omitted > 0 {
		details = append(details, slog.Int64("omitted", omitted))
	}
	level := slog.LevelWarn
	if n.Topic == BreakerClosed {
		level = slog.LevelInfo
	}
	m.WriteLog(ctx, level, logLines[n.Topic], details...)
}

// WriteLog writes a line with the namespace and the class's name.
func (m *Meter) WriteLog(ctx context.Context, level slog.Level, message string, details ...slog.Attr) {
	defer func() { _ = recover() }() // there is nowhere to report a logger that panics
	attrs := []slog.Attr{slog.String("namespace", m.monitor.namespace)}
	if m.Name != "" {
		attrs = append(attrs, slog.String("name", m.Name))
	}
	cmp.Or(m.monitor.hooks.Logger, slog.Default()).LogAttrs(ctx, level, message, append(attrs, details...)...)
}
