// Example is a small shop whose cache follows its database, whoever writes to that.
// It has no code that invalidates: a trigger in shop.sql does.
//
//	go run ./example -postgres postgres://localhost/scratch
//	curl localhost:8080/products/1
//	psql scratch -c 'update example_product set price = 999 where id = 1'
//	curl localhost:8080/products/1
//
// With -redis, any number of them share one cache.
package main

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"flag"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawspg"
)

//go:embed shop.sql
var tables string

type product struct {
	ID    int    `json:"id"`
	Name  string `json:"name"`
	Price int    `json:"price"`
}

func main() {
	postgres := flag.String("postgres", "", "the `URL` of a database to make tables in (default: by the PG variables)")
	redisAddr := flag.String("redis", "", "the `address` of a Redis (default: cache in memory)")
	listen := flag.String("listen", "localhost:8080", "the `address` to serve on")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, *postgres, *redisAddr, *listen)
	stop()
	if !errors.Is(err, http.ErrServerClosed) {
		log.Fatal(err)
	}
}

func run(ctx context.Context, postgres, redisAddr, listen string) error {
	pool, err := pgxpool.New(ctx, postgres)
	if err != nil {
		return err
	}
	defer pool.Close()
	if _, err := pool.Exec(ctx, strawspg.Schema+tables); err != nil {
		return err
	}

	var store straws.Store = straws.NewMemoryStore(straws.MemoryConfig{})
	if redisAddr != "" {
		store = straws.NewRedisStore(redis.NewClient(&redis.Options{Addr: redisAddr}))
	}
	client, err := straws.New(straws.Config{Store: store, Namespace: "example", AdaptLoads: true})
	if err != nil {
		return err
	}
	defer client.Close()
	go func() {
		log.Print("the relay has ended: ", strawspg.Relay(ctx, strawspg.Config{Pool: pool, Client: client}))
	}()

	handler, err := shop(pool, client)
	if err != nil {
		return err
	}
	server := &http.Server{Addr: listen, Handler: handler}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	log.Printf("try http://%s/products and http://%[1]s/products/1", listen)
	return server.ListenAndServe()
}

func shop(pool *pgxpool.Pool, client *straws.Client) (http.Handler, error) {
	// A class's keys are its Name, a colon and the id, as the trigger spells them.
	products, err := straws.NewClass(straws.ClassConfig[int32, product]{
		Options: straws.Options{
			Client: client, Name: "product", MaxAge: time.Hour,
			NotFound: []error{pgx.ErrNoRows}, NotFoundAge: time.Hour,
			Audit: 10 * time.Second, // drop the trigger, and the log says what has gone stale
		},
		Load: func(ctx context.Context, id int32) (product, error) {
			rows, _ := pool.Query(ctx, "select id, name, price from example_product where id = $1", id)
			return pgx.CollectOneRow(rows, pgx.RowToStructByPos[product])
		},
	})
	cheapest := func(ctx context.Context) ([]product, error) {
		rows, _ := pool.Query(ctx, "select id, name, price from example_product order by price, id limit 20")
		return pgx.CollectRows(rows, pgx.RowToStructByPos[product])
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /products", func(w http.ResponseWriter, r *http.Request) {
		list, err := straws.Cache(r.Context(), "cheapest", cheapest, straws.Options{Client: client, Name: "list", MaxAge: time.Hour, Tags: []string{"lists"}})
		answer(w, list, err)
	})
	mux.HandleFunc("GET /products/{id}", func(w http.ResponseWriter, r *http.Request) {
		id, err := strconv.ParseInt(r.PathValue("id"), 10, 32)
		if err != nil {
			http.NotFound(w, r)
			return
		}
		p, err := products.Get(r.Context(), int32(id))
		answer(w, p, err)
	})
	return mux, err
}

func answer[T any](w http.ResponseWriter, value T, err error) {
	switch {
	case errors.Is(err, straws.ErrNotFound):
		http.Error(w, "no such product", http.StatusNotFound)
	case err != nil:
		log.Print(err)
		http.Error(w, "try again later", http.StatusServiceUnavailable)
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(value) // the client has gone
	}
}
