package redisconn

import (
	"errors"
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"
)

func TestTheKindOfAClientShowsThroughWrappers(t *testing.T) {
	single, cluster := redis.NewClient(&redis.Options{PoolSize: 3}), redis.NewClusterClient(&redis.ClusterOptions{PoolSize: 4, ReadOnly: true})
	defer func() { _ = errors.Join(single.Close(), cluster.Close()) }() // neither has connected
	type wrapper struct{ redis.UniversalClient }
	for want, rdb := range map[string]redis.UniversalClient{
		"true true 3": wrapper{single}, "false false 4": &wrapper{wrapper{cluster}}, "false false 0": wrapper{},
	} {
		if top := Of(rdb); fmt.Sprint(top.Single(), top.ReadsPrimaries(), top.PoolSize()) != want {
			t.Errorf("a %T is %+v, want %s", rdb, top, want)
		}
	}
}
