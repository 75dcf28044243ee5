// Linked reaches most of the library, and has one exported method that nothing calls.
package main

import (
	"context"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

type row struct{ ID int }

//go:noinline
func (r *row) Used() { fmt.Println(r.ID) }

//go:noinline
func (r *row) Unused() { fmt.Println(-r.ID) }

func main() {
	client, _ := straws.New(straws.Config{Store: straws.NewRedisStore(redis.NewClient(&redis.Options{})), Namespace: "linked"})
	opts := straws.Options{Client: client, Name: "row", Codec: straws.JSONCodec()}
	rows, _ := straws.NewClass(straws.ClassConfig[int, *row]{Options: opts, Load: func(_ context.Context, id int) (*row, error) { return &row{id}, nil }})
	r, _ := rows.Get(context.Background(), 1)
	r.Used()
	fmt.Println(r, strawshttp.Middleware(strawshttp.Config{Options: opts})(nil))
}
