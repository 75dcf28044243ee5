package strawsotel_test

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprom "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawsotel"
)

// This serves a client's metrics on /metrics, and scrapes them.
func Example_prometheus() {
	registry := prometheus.NewRegistry()
	exporter, err := otelprom.New(otelprom.WithRegisterer(registry), otelprom.WithoutScopeInfo())
	if err != nil {
		log.Fatal(err)
	}
	observer, err := strawsotel.NewObserver(strawsotel.Config{MeterProvider: metric.NewMeterProvider(metric.WithReader(exporter))})
	if err != nil {
		log.Fatal(err)
	}
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{}), Observer: observer})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	mux := http.NewServeMux()
	mux.Handle("/metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := httptest.NewServer(mux)
	defer server.Close()

	load := func(context.Context) (string, error) { return "Oak table", nil }
	for range 3 {
		fmt.Println(straws.Cache(context.Background(), "product:42", load, straws.Options{Client: client, Name: "product"}))
	}

	resp, err := http.Get(server.URL + "/metrics")
	if err != nil {
		panic(err)
	}
	defer func() { _ = resp.Body.Close() }()
	for lines := bufio.NewScanner(resp.Body); lines.Scan(); {
		if line := lines.Text(); strings.HasPrefix(line, "straws_") && !strings.Contains(line, "_bucket") && !strings.Contains(line, "_sum") {
			fmt.Println(line)
		}
	}
	// Output:
	// Oak table <nil>
	// Oak table <nil>
	// Oak table <nil>
	// straws_breakers_open 0
	// straws_hits_total{name="product",tier="store"} 2
	// straws_load_duration_seconds_count{failed="false",name="product",refresh="false"} 1
	// straws_loads_peak{name="product"} 1
	// straws_loads_running{name="product"} 0
	// straws_loads_total{name="product"} 1
	// straws_misses_total{name="product"} 1
}
