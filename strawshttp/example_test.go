package strawshttp_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

func ExampleShared() {
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	page := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.URL.Path) })
	mux := http.NewServeMux()
	mux.Handle("GET /products", strawshttp.Shared(page))
	mux.Handle("GET /me", page)
	handler := strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: client}})(mux)

	for _, path := range []string{"/products", "/products", "/me", "/me"} {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		fmt.Println(w.Body, "-", w.Header().Get("Cache-Status"))
	}
	// Output:
	// /products - straws; fwd=uri-miss; stored
	// /products - straws; hit
	// /me - straws; fwd=uri-miss; detail=unmarked
	// /me - straws; fwd=bypass; detail=unmarked
}

func ExampleMiddleware() {
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Cache-Tag", "product:42")
		_, _ = io.WriteString(w, "Oak table")
	})
	handler = strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: client}})(handler)

	for range 2 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/products/42", nil))
		status, _, _ := strings.Cut(w.Header().Get("Cache-Status"), "; ttl")
		fmt.Println(w.Body, "-", status)
	}
	// Output:
	// Oak table - straws; fwd=uri-miss; stored
	// Oak table - straws; hit
}
