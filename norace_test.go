//go:build !race

package straws_test

import (
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/sample"
)

const hugeHerd = 200_000

func TestALocalHitAllocatesNothing(t *testing.T) {
	c, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})})
	must(t, err)
	defer func() { must(t, c.Close()) }()
	opts, load := straws.Options{Client: c, Name: "product", Local: time.Minute, Tags: []string{"t"}}, returns(sample.New(1))
	call := func() {
		_, err := straws.Cache(ctx, "k", load, opts)
		must(t, err)
	}
	(&fleet{T: t}).until("there is a copy", func() bool {
		call()
		return c.Stats().LocalHits > 0
	})
	equal(t, "allocations", testing.AllocsPerRun(1000, call), 0)
}
