package strawsotel_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	otelprom "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawsotel"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestEveryKindOfEventShowsInAScrape(t *testing.T) {
	registry := prometheus.NewRegistry()
	exporter := must(otelprom.New(otelprom.WithRegisterer(registry), otelprom.WithoutScopeInfo()))
	buffer := []byte("shop")
	observer := must(strawsotel.NewObserver(strawsotel.Config{
		MeterProvider: metric.NewMeterProvider(metric.WithReader(exporter)),
		Attributes:    []attribute.KeyValue{attribute.String("cache", unsafe.String(&buffer[0], len(buffer)))},
	}))
	copy(buffer, "next") // the observer has its own copy
	scrape := func() string {
		w := httptest.NewRecorder()
		promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
		return w.Body.String()
	}
	for kind := straws.EventKind(0); !strings.HasPrefix(kind.String(), "EventKind("); kind++ {
		before := scrape()
		observer.Observe(t.Context(), straws.Event{Kind: kind, Name: "a", Keys: 1, Duration: 1500 * time.Millisecond, Err: errors.New("oops")})
		if scrape() == before {
			t.Errorf("%v changed no metric", kind)
		}
	}
	observer.Observe(t.Context(), straws.Event{Kind: straws.EventBreakerOpened})
	observer.Observe(t.Context(), straws.Event{Kind: straws.EventAudited, Name: "b"})
	observer.Observe(t.Context(), straws.Event{Kind: 200}) // from a later release
	page := scrape()
	for _, want := range []string{
		`straws_hits_total{cache="shop",name="a",tier="local"} 1`,
		`straws_draws_total{cache="shop",name="a",result="lost"} 1`,
		`straws_stampedes_suppressed_total{cache="shop",name="a"} 1`,
		`straws_load_duration_seconds_sum{cache="shop",failed="true",name="a",refresh="false"} 1.5`,
		`straws_audits_total{cache="shop",name="a"} 1`,
		`straws_audits_wrong_total{cache="shop",name="a"} 1`,
		`straws_audits_wrong_total{cache="shop",name="b"} 0`,
		`straws_breakers_open{cache="shop"} 1`,
	} {
		if !strings.Contains(page, want+"\n") {
			t.Errorf("%s is missing from:\n%s", want, page)
		}
	}
}

func TestTheLoadsOfAClassShowWithTheirLimitAndARecentPeak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader := metric.NewManualReader()
		client := must(straws.New(straws.Config{
			Store:    straws.NewMemoryStore(straws.MemoryConfig{}),
			Observer: must(strawsotel.NewObserver(strawsotel.Config{MeterProvider: metric.NewMeterProvider(metric.WithReader(reader))})),
		}))
		defer client.Close()
		for i := range 4 {
			go straws.Cache(t.Context(), fmt.Sprint(i), func(context.Context) (int, error) { //nolint:errcheck // the gauges show how it went
				time.Sleep(time.Second)
				return i, nil
			}, straws.Options{Client: client, Name: "a", MaxLoads: 3})
		}
		for _, step := range []struct {
			after time.Duration
			want  string
		}{{1500 * time.Millisecond, "map[limit:3 peak:3 running:1]"}, {time.Minute, "map[limit:3 peak:3 running:0]"}, {time.Minute, "map[limit:3 peak:0 running:0]"}} {
			time.Sleep(step.after)
			var data metricdata.ResourceMetrics
			if err := reader.Collect(t.Context(), &data); err != nil {
				t.Fatal(err)
			}
			got := map[string]int64{}
			for _, m := range data.ScopeMetrics[0].Metrics {
				if gauge, ok := m.Data.(metricdata.Gauge[int64]); ok {
					got[strings.TrimPrefix(m.Name, "straws.loads.")] = gauge.DataPoints[0].Value
				}
			}
			if fmt.Sprint(got) != step.want {
				t.Errorf("the gauges are %v, want %s", got, step.want)
			}
		}
	})
}

func TestALoadIsAChildAndABackgroundRefreshIsLinked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		recorder := tracetest.NewSpanRecorder()
		provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
		client := must(straws.New(straws.Config{
			Store: straws.NewMemoryStore(straws.MemoryConfig{}), Logger: slog.New(slog.DiscardHandler),
			Observer: must(strawsotel.NewObserver(strawsotel.Config{TracerProvider: provider})),
		}))
		defer client.Close()
		ctx, request := provider.Tracer("test").Start(t.Context(), "request")
		var inLoader []trace.SpanID
		for _, err := range []error{nil, errors.New("oops")} {
			must(straws.Cache(ctx, "secret", func(ctx context.Context) (int, error) {
				inLoader = append(inLoader, trace.SpanContextFromContext(ctx).SpanID())
				return 1, err
			}, straws.Options{Client: client, Name: "a", MinAge: time.Minute, Background: true}))
			time.Sleep(time.Minute)
		}

		spans, origin := recorder.Ended(), request.SpanContext()
		if len(spans) != 2 {
			t.Fatalf("%d spans have ended, want the two loads", len(spans))
		}
		load, refresh := spans[0], spans[1]
		if load.Name() != "straws.load" || !load.Parent().Equal(origin) || load.Status().Code != codes.Unset {
			t.Errorf("the load is %q, under %v, with status %v", load.Name(), load.Parent(), load.Status())
		}
		if links := refresh.Links(); refresh.Name() != "straws.refresh" || refresh.Parent().IsValid() ||
			len(links) != 1 || !links[0].SpanContext.Equal(origin) || refresh.Status().Code != codes.Error {
			t.Errorf("the refresh is %q, under %v, linked to %v, with status %v", refresh.Name(), refresh.Parent(), links, refresh.Status())
		}
		for i, span := range spans {
			attrs := attribute.NewSet(span.Attributes()...)
			if text := attrs.Encoded(attribute.DefaultEncoder()); text != "keys=1,name=a" || span.SpanContext().SpanID() != inLoader[i] {
				t.Errorf("%s has the attributes %s, or was not the span of its loader", span.Name(), text)
			}
		}
	})
}

func TestAWaitForTheStoreIsInItsRequestsTraceAndStartsNone(t *testing.T) {
	recorder := tracetest.NewSpanRecorder()
	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
	client := must(straws.New(straws.Config{
		Store:    straws.NewMemoryStore(straws.MemoryConfig{}),
		Observer: must(strawsotel.NewObserver(strawsotel.Config{TracerProvider: provider, StoreSpans: true})),
	}))
	defer client.Close()
	opts := straws.Options{Client: client}
	if err := straws.Set(t.Context(), "k", 1, opts); err != nil {
		t.Fatal(err)
	}
	ctx, request := provider.Tracer("test").Start(t.Context(), "request")
	must(straws.Cache(ctx, "k", func(context.Context) (int, error) { return 2, nil }, opts))
	if spans := recorder.Ended(); len(spans) != 1 || spans[0].Name() != "straws.store.read" || !spans[0].Parent().Equal(request.SpanContext()) {
		t.Errorf("the spans are %v, want one read under the request", spans)
	}
}
