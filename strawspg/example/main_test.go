package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/drawstraws/straws/internal/servers"
)

func TestTheShopFollowsChangesFromPsql(t *testing.T) {
	db := servers.StartPostgres(t)
	for _, redisAddr := range []string{"", servers.Start(t).Addr} {
		ctx, stop := context.WithCancel(t.Context())
		listen, ended := "127.0.0.1:"+servers.FreePort(), make(chan error, 1)
		go func() { ended <- run(ctx, db.URL("admin"), redisAddr, listen) }()
		shows := func(path, want string) {
			t.Helper()
			servers.Eventually(t, path+" shows "+want, func() bool {
				response, err := http.Get("http://" + listen + path)
				if err != nil {
					return false
				}
				defer func() { _ = response.Body.Close() }()
				body, _ := io.ReadAll(response.Body)
				return strings.Contains(string(body), want)
			})
		}
		shows("/products/1", `"price":1999`)
		shows("/products/3", "no such product")
		shows("/products", `[{"id":1`)
		db.SQL("update example_product set price = 2999 where id = 1; insert into example_product values (3, 'straw man', 1)")
		shows("/products/1", `"price":2999`)
		shows("/products/3", "straw man")
		shows("/products", `[{"id":3`)
		db.SQL("delete from example_product")
		shows("/products/3", "no such product")
		if stop(); !errors.Is(<-ended, http.ErrServerClosed) {
			t.Error("the shop did not end by its context")
		}
	}
}
