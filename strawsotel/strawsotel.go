// Package strawsotel reports what a straws client does to OpenTelemetry: a
// metric for each kind of event, and a span for each load.
//
// Metrics and spans carry the straws.Options.Name as the attribute "name", and never a
// key. The span of a background refresh starts a trace of its own, linked to
// the request that set it off.
package strawsotel

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/drawstraws/straws"
)

const scope = "github.com/drawstraws/straws/strawsotel"

// Config configures an observer. The zero value uses the global providers.
type Config struct {
	// MeterProvider gets the metrics. Nil means the global one.
	MeterProvider metric.MeterProvider
	// TracerProvider gets the spans. Nil means the global one.
	TracerProvider trace.TracerProvider
	// Attributes are added to every metric and span, to tell clients apart.
	Attributes []attribute.KeyValue
	// StoreSpans adds a span for each wait for the store to the trace that it is
	// part of. Use it in place of redisotel's tracing on the store's Redis client,
	// which sees only shared round trips and would start a trace for each.
	StoreSpans bool
}

// counters says which counter each kind of event adds to, and with what label.
var counters = map[straws.EventKind]struct {
	name, description string
	label             attribute.KeyValue
}{
	straws.EventHit:            {"hits", "Values served without a wait for a load.", attribute.String("tier", "store")},
	straws.EventLocalHit:       {"hits", "Values served without a wait for a load.", attribute.String("tier", "local")},
	straws.EventDrawWon:        {"draws", "Draws entered.", attribute.String("result", "won")},
	straws.EventDrawLost:       {"draws", "Draws entered.", attribute.String("result", "lost")},
	straws.EventMiss:           {name: "misses", description: "Calls that found nothing to serve."},
	straws.EventSuppressed:     {name: "stampedes.suppressed", description: "Misses answered by another caller's load."},
	straws.EventLoadStarted:    {name: "loads", description: "Calls of loaders, refreshes included."},
	straws.EventRefreshFailed:  {name: "refreshes.failed", description: "Loads that failed after a draw was won."},
	straws.EventRefreshSkipped: {name: "refreshes.skipped", description: "Draws left out at the cap, or while the store refused writes."},
	straws.EventStaleServed:    {name: "stale.served", description: "Values served past MaxAge, under StaleIfError."},
	straws.EventCommitRefused:  {name: "commits.refused", description: "Results not stored because the ticket was gone."},
	straws.EventLeaseTakenOver: {name: "leases.taken_over", description: "Tickets taken from a holder whose lease had ended."},
	straws.EventBadEntry:       {name: "entries.bad", description: "Reads that found a damaged or foreign entry."},
	straws.EventTooLarge:       {name: "values.too_large", description: "Results too large to store."},
	straws.EventBypass:         {name: "bypasses", description: "Misses that had to do without the store."},
	straws.EventStoreError:     {name: "store.errors", description: "Operations that the store failed or left unanswered."},

	straws.EventLoadQueued:           {name: "loads.queued", description: "Loads that had to wait for their limit."},
	straws.EventLoadShed:             {name: "loads.shed", description: "Loads refused with ErrOverloaded."},
	straws.EventGaveUp:               {name: "callers.gave_up", description: "Calls that left a load without a value."},
	straws.EventLoadVoid:             {name: "loads.void", description: "Loads whose result was invalidated before it could be stored."},
	straws.EventInvalidated:          {name: "invalidations", description: "Keys and tags deleted, set or marked, and resets."},
	straws.EventInvalidationDeferred: {name: "invalidations.deferred", description: "Invalidations that the store did not take at once."},
	straws.EventInvalidationLost:     {name: "invalidations.lost", description: "Invalidations that will never reach the store."},
	straws.EventBacklogOverflowed:    {name: "invalidations.overflows", description: "Resets that took the place of invalidations for which there was no room."},
	straws.EventFailover:             {name: "store.failovers", description: "Times that a server of the store had restarted or been replaced, and may have lost writes."},
	straws.EventSideKey:              {name: "side_key.reads", description: "Reads that found an entry of another type or set of tags."},
	straws.EventUnaskedKeys:          {name: "keys.unasked", description: "Keys that a batch loader returned without being asked."},
	straws.EventLoadInTransaction:    {name: "loads.in_transaction", description: "Loads that were not cached, since they took a transaction from their context."},
	straws.EventDataLost:             {name: "values.data_lost", description: "Values that were not cached, since they would not have come back as they were."},
	straws.EventAudited:              {name: "audits", description: "Hits that were compared with the origin."},
	straws.EventAuditWrong:           {name: "audits.wrong", description: "Audited hits that were out of date, with no invalidation to account for it."},

	straws.EventPageUnmarked: {"pages.unstored", "HTTP responses that were not stored.", attribute.String("reason", "unmarked")},
	straws.EventPagePrivate:  {"pages.unstored", "HTTP responses that were not stored.", attribute.String("reason", "private")},
	straws.EventPageUnfit:    {"pages.unstored", "HTTP responses that were not stored.", attribute.String("reason", "unfit")},
}

type observer struct {
	common     []attribute.KeyValue
	tracer     trace.Tracer
	counters   map[straws.EventKind]metric.Int64Counter
	loadTime   metric.Float64Histogram
	queueTime  metric.Float64Histogram
	breakers   metric.Int64UpDownCounter
	backlog    metric.Int64UpDownCounter
	storeSpans bool
	loads      loadGauges
	labels     sync.Map // series to []metric.AddOption, which are costly to make for each hit
}

type series struct {
	kind straws.EventKind
	name string
}

// NewObserver returns an observer for [straws.Config].
func NewObserver(cfg Config) (straws.Observer, error) {
	if cfg.MeterProvider == nil {
		cfg.MeterProvider = otel.GetMeterProvider()
	}
	if cfg.TracerProvider == nil {
		cfg.TracerProvider = otel.GetTracerProvider()
	}
	meter := cfg.MeterProvider.Meter(scope)
	o := &observer{
		common: copyOf(cfg.Attributes), tracer: cfg.TracerProvider.Tracer(scope),
		storeSpans: cfg.StoreSpans, counters: map[straws.EventKind]metric.Int64Counter{},
	}
	var err, errs error
	for kind, c := range counters {
		o.counters[kind], err = meter.Int64Counter("straws."+c.name, metric.WithDescription(c.description))
		errs = errors.Join(errs, err)
	}
	buckets := metric.WithExplicitBucketBoundaries(0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
	o.loadTime, err = meter.Float64Histogram("straws.load.duration", metric.WithUnit("s"), metric.WithDescription("Time taken by loaders."), buckets)
	errs = errors.Join(errs, err)
	o.queueTime, err = meter.Float64Histogram("straws.queue.duration", metric.WithUnit("s"), metric.WithDescription("Time that queued loads waited."), buckets)
	errs = errors.Join(errs, err)
	o.backlog, err = meter.Int64UpDownCounter("straws.invalidations.backlog", metric.WithDescription("Invalidations that wait for the store."))
	errs = errors.Join(errs, err)
	o.breakers, err = meter.Int64UpDownCounter("straws.breakers.open", metric.WithDescription("Breakers that are open. Any number above zero means that calls do without the store."))
	errs = errors.Join(errs, err, o.observeLoads(meter))
	if errs != nil {
		return nil, fmt.Errorf("strawsotel: %w", errs)
	}
	o.breakers.Add(context.Background(), 0, metric.WithAttributes(o.common...)) // so that an alert has a series to watch
	return o, nil
}

// copyOf copies the strings too, which may point into a buffer that is used again.
func copyOf(attrs []attribute.KeyValue) []attribute.KeyValue {
	attrs = slices.Clone(attrs)
	for i, attr := range attrs {
		attrs[i].Key = attribute.Key(strings.Clone(string(attr.Key)))
		if attr.Value.Type() == attribute.STRING {
			attrs[i].Value = attribute.StringValue(strings.Clone(attr.Value.AsString()))
		} else if list := attr.Value.AsStringSlice(); len(list) > 0 {
			for j := range list {
				list[j] = strings.Clone(list[j])
			}
			attrs[i].Value = attribute.StringSliceValue(list)
		}
	}
	return attrs
}

func (o *observer) attributes(name string, more ...attribute.KeyValue) []attribute.KeyValue {
	return slices.Concat(o.common, []attribute.KeyValue{attribute.String("name", name)}, more)
}

func (o *observer) Observe(ctx context.Context, e straws.Event) {
	switch e.Kind {
	case straws.EventLoadStarted:
		o.loads.add(e, 1)
	case straws.EventLoadEnded:
		o.loads.add(e, -1)
		o.endLoad(ctx, e)
	case straws.EventBreakerOpened:
		o.breakers.Add(ctx, 1, metric.WithAttributes(o.common...))
	case straws.EventBreakerClosed:
		o.breakers.Add(ctx, -1, metric.WithAttributes(o.common...))
	case straws.EventLoadDequeued:
		o.queueTime.Record(ctx, e.Duration.Seconds(), metric.WithAttributes(o.attributes(e.Name)...))
	case straws.EventAudited: // a series that began at one would hide its first rise from an alert
		o.counters[straws.EventAuditWrong].Add(ctx, 0, o.labelsOf(series{straws.EventAuditWrong, e.Name})...)
	case straws.EventInvalidationDeferred:
		o.backlog.Add(ctx, 1, metric.WithAttributes(o.common...))
	case straws.EventInvalidationReplayed, straws.EventInvalidationLost:
		if e.Kind == straws.EventInvalidationReplayed || errors.Is(e.Err, straws.ErrClosed) {
			o.backlog.Add(ctx, -1, metric.WithAttributes(o.common...))
		}
	default:
	}
	if counter, known := o.counters[e.Kind]; known {
		n := int64(1)
		if e.Kind == straws.EventUnaskedKeys {
			n = int64(e.Keys)
		}
		counter.Add(ctx, n, o.labelsOf(series{e.Kind, e.Name})...)
	}
}

// TraceStore gives a wait for the store a span, but never one that starts a trace.
func (o *observer) TraceStore(ctx context.Context, write bool) func(error) {
	if !o.storeSpans || !trace.SpanFromContext(ctx).IsRecording() {
		return nil
	}
	name := "straws.store.read"
	if write {
		name = "straws.store.write"
	}
	_, span := o.tracer.Start(ctx, name, trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(o.common...))
	return func(err error) {
		if err != nil {
			span.RecordError(err)
			span.SetStatus(codes.Error, "the store failed")
		}
		span.End()
	}
}

func (o *observer) labelsOf(s series) []metric.AddOption {
	if known, ok := o.labels.Load(s); ok {
		return known.([]metric.AddOption)
	}
	attrs := o.attributes(s.name)
	if label := counters[s.kind].label; label.Valid() {
		attrs = append(attrs, label)
	}
	labels := []metric.AddOption{metric.WithAttributes(attrs...)}
	o.labels.Store(s, labels)
	return labels
}

// spanKey holds the load's own span, so that no other is ever ended in its place.
type spanKey struct{ observer *observer }

func (o *observer) TraceLoad(ctx context.Context, e straws.Event) context.Context {
	name := "straws.load"
	opts := []trace.SpanStartOption{trace.WithAttributes(o.attributes(e.Name, attribute.Int("keys", e.Keys))...)}
	if e.Refresh {
		name = "straws.refresh"
	}
	if e.Background { // as a child it would outlast its request
		opts = append(opts, trace.WithNewRoot(), trace.WithLinks(trace.LinkFromContext(ctx)))
	}
	ctx, span := o.tracer.Start(ctx, name, opts...)
	return context.WithValue(ctx, spanKey{o}, span)
}

func (o *observer) endLoad(ctx context.Context, e straws.Event) {
	attrs := o.attributes(e.Name, attribute.Bool("refresh", e.Refresh), attribute.Bool("failed", e.Err != nil))
	o.loadTime.Record(ctx, e.Duration.Seconds(), metric.WithAttributes(attrs...))
	if span, ok := ctx.Value(spanKey{o}).(trace.Span); ok {
		if e.Err != nil {
			span.RecordError(e.Err)
			span.SetStatus(codes.Error, "the load failed")
		}
		span.End()
	}
}
