// Command peer is one member of a fleet, driven by lines on its input. It is built on
// the release too, so it uses only the API that both have.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
)

type item struct {
	Text  string
	Sizes []int
}

var (
	ctx   = context.Background()
	input = bufio.NewScanner(os.Stdin)
)

// hold makes a load last until the next line.
func hold() {
	fmt.Println("loading")
	input.Scan()
}

func connect() *straws.Client {
	client, err := straws.New(straws.Config{
		Store: straws.NewRedisStore(redis.NewClient(&redis.Options{Addr: os.Args[1]})), Namespace: "test", StoreTimeout: time.Minute,
	})
	if err != nil {
		log.Fatal(err)
	}
	return client
}

func main() {
	client := connect()
	opts := straws.Options{Client: client, MaxAge: time.Hour, Local: time.Hour, Tags: []string{"red"}, Foreground: true}
	for input.Scan() {
		words := append(strings.Fields(input.Text()), "", "")
		key := words[1]
		value := item{Text: words[2], Sizes: []int{1, 2}}
		var answer any
		switch words[0] {
		case "get", "hold":
			value, err := straws.Cache(ctx, key, func(context.Context) (item, error) {
				if words[0] == "hold" {
					hold()
				}
				return value, nil
			}, opts)
			answer = value.Text
			if err != nil {
				answer = err
			}
		case "Set":
			answer = straws.Set(ctx, key, value, opts)
		case "Delete":
			answer = client.Delete(ctx, key)
		case "DeleteTag":
			answer = client.DeleteTag(ctx, "red")
		case "MarkStale":
			answer = client.MarkStale(ctx, key)
		case "Reset":
			answer = client.Reset(ctx)
		case "localHits":
			answer = client.Stats().LocalHits
		case "badEntries":
			answer = client.Stats().BadEntries
		default:
			answer = features[words[0]](client, key, value.Text)
		}
		fmt.Println(answer)
	}
}
