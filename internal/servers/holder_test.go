package servers_test

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// holderVariable makes the test binary a web server's stand-in, on this Redis.
const holderVariable = "STRAWS_TEST_HOLDER"

var holderOptions = straws.Options{MinAge: 2 * time.Second, MaxAge: time.Hour, Grace: time.Second}

// runHolder reads "k" with a loader that waits for a line of input, and says on
// its output how far it has come.
func runHolder(addr string) {
	c, err := straws.New(straws.Config{
		Store: straws.NewRedisStore(redis.NewClient(&redis.Options{Addr: addr})), Namespace: "test", StoreTimeout: time.Minute,
		Observer: straws.ObserverFunc(func(_ context.Context, e straws.Event) {
			if e.Kind == straws.EventLoadStarted || e.Kind == straws.EventCommitRefused {
				fmt.Println(e.Kind)
			}
		}),
	})
	if err != nil {
		log.Fatal(err)
	}
	opts := rig.With(c, holderOptions)
	opts.Foreground = true
	fmt.Println(straws.Cache(ctx, "k", func(context.Context) (string, error) {
		_, err := bufio.NewReader(os.Stdin).ReadString('\n')
		return "the holder's", err
	}, opts))
}

// readerVariable makes the test binary a function on a serverless host, on this Redis.
const readerVariable = "STRAWS_TEST_READER"

// runReader reads "k" for each line of input, which is what the origin has. It says what it got, and from where.
func runReader(addr string) {
	c, err := straws.New(straws.Config{Store: straws.NewRedisStore(redis.NewClient(&redis.Options{Addr: addr})), Namespace: "test", StoreTimeout: time.Minute})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("ready")
	for origin := bufio.NewScanner(os.Stdin); origin.Scan(); {
		before := c.Stats().LocalHits
		got, err := straws.Cache(ctx, "k", rig.Returns(origin.Text()), straws.Options{Client: c, MaxAge: time.Hour, Local: time.Hour})
		fmt.Println(got, err, c.Stats().LocalHits-before)
	}
}
