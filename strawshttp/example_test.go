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
