package straws_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// slowRead is a round trip that works, but is too long for inHaste.
const slowRead = 300 * time.Millisecond

// expiredCopy returns a getter whose client has a copy of "v1" that can only stand in.
func expiredCopy(f *rig.Fleet, by path, c *straws.Client, local time.Duration) (getter, *rig.Origin) {
	origin, opts := &rig.Origin{}, withTag(c)
	opts.Local, opts.MaxAge, opts.StaleIfError = local, 5*time.Second, time.Hour
	get := by(opts, origin.Load)
	for range 3 { // until hints arrive, and there is a copy
		rig.Equal(f, "before", get.says(), "v1")
	}
	time.Sleep(10 * time.Second)
	return get, origin
}

func inHaste(get getter) (string, error) {
	request, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	return get(request, "k")
}

func TestAStaleCopyComesInTimeWhenTheStoreIsSlow(t *testing.T) {
	for _, local := range []time.Duration{time.Second, time.Hour} {
		t.Run(fmt.Sprint("Local ", local), func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				c, _ := wired(f, slowRead)
				get, origin := expiredCopy(f, by, c, local)
				began := time.Now()
				f.Yields("v1", func() (string, error) { return inHaste(get) })
				rig.Equal(f, "the wait", time.Since(began), 175*time.Millisecond)
				time.Sleep(time.Second)
				rig.Equal(f, "loads", origin.Loads.Load(), 1)
			})
		})
	}
}

func TestACallersHasteBringsNoInvalidatedCopyBack(t *testing.T) {
	for _, hints := range []string{"arrive", "never arrive", "break off for a moment"} {
		t.Run("hints "+hints, func(t *testing.T) {
			onEveryPathAndRemoval(t, func(f *rig.Fleet, by path, remove func(*straws.Client) error) {
				c, wire := wired(f, slowRead)
				wire.deaf = hints == "never arrive"
				get, _ := expiredCopy(f, by, c, time.Second)

				wire.down.Store(hints == "break off for a moment")
				time.Sleep(time.Second)
				rig.Must(f, remove(f.Client()))
				wire.down.Store(false)
				time.Sleep(10 * time.Second)

				_, err := inHaste(get)
				rig.FailsWith(f, err, context.DeadlineExceeded)
			})
		})
	}
}

func TestACallWhoseCopyGoesDuringASlowReadDoesNotBypassTheStore(t *testing.T) {
	onEveryPathAndRemoval(t, func(f *rig.Fleet, by path, remove func(*straws.Client) error) {
		c, _ := wired(f, slowRead)
		other := f.Client()
		get, origin := expiredCopy(f, by, c, time.Second)
		time.AfterFunc(50*time.Millisecond, func() { _ = remove(other) }) // if it fails, the copy is served
		_, err := inHaste(get)
		rig.FailsWith(f, err, context.DeadlineExceeded)
		time.Sleep(2 * time.Second)
		rig.Equal(f, "loads", origin.Loads.Load(), 1)
	})
}
