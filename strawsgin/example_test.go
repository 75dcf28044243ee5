package strawsgin_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/gin-gonic/gin"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawsgin"
	"github.com/drawstraws/straws/strawshttp"
)

func ExampleMiddleware() {
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	engine := gin.New()
	engine.Use(gin.Recovery(), strawsgin.Middleware(strawshttp.Config{Options: straws.Options{Client: client}}))
	engine.GET("/products/:id", strawsgin.Shared, func(c *gin.Context) { c.String(http.StatusOK, "Oak table") })

	for range 2 {
		w := httptest.NewRecorder()
		engine.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/products/42", nil))
		fmt.Println(w.Body, "-", w.Header().Get("Cache-Status"))
	}
	// Output:
	// Oak table - straws; fwd=uri-miss; stored
	// Oak table - straws; hit
}
