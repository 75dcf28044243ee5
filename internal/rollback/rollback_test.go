package rollback

import (
	"bytes"
	"context"
	"errors"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// shard is a node that lacks the generation, and takes ten pages to sweep.
type shard struct {
	mu             sync.Mutex
	run            string
	marker         []byte
	markedAt       time.Time
	marks          int
	pages          []uint64
	resets, losses int
	onPage         func(cursor uint64) error
}

func (s *shard) Testify(context.Context, string) (Testimony, error) {
	time.Sleep(time.Millisecond)
	s.mu.Lock()
	defer s.mu.Unlock()
	return Testimony{Standing: Standing{Life: Life{Sign: s.run}}, Value: s.marker, TTL: markerTTL - time.Since(s.markedAt)}, nil
}

func (s *shard) Mark(_ context.Context, w entry.Write) ([]byte, error) {
	time.Sleep(time.Millisecond)
	s.mu.Lock()
	defer s.mu.Unlock()
	if bytes.Equal(w.IfHead, entry.HeadOf(s.marker)) {
		s.marker = w.Value
		s.markedAt = time.Now()
		s.marks++
	}
	return entry.HeadOf(s.marker), nil
}

func (s *shard) Sweep(_ context.Context, _, _ string, cursor uint64) (uint64, error) {
	time.Sleep(300 * time.Millisecond)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.onPage != nil {
		if err := s.onPage(cursor); err != nil {
			return 0, err
		}
	}
	s.pages = append(s.pages, cursor)
	return (cursor + 1) % 10, nil
}

func (*shard) Doubts(string) uint64                            { return 0 }
func (*shard) Survey(context.Context, []string) ([]int, error) { return []int{0}, nil }
func (*shard) Leave(context.Context, string)                   {}
func (*shard) Ask(context.Context, string) (Standing, bool)    { return Standing{}, false }

// client returns a function that examines the shard, as a new process does.
func (s *shard) client(t *testing.T) func() error {
	keys := entry.NewKeyspace("test")
	clock := host.NewClock(host.Real())
	e := New(Parts{
		Witness: s, Clock: clock, Keys: &keys, Lifetime: t.Context(), OnChange: func(c Change) { s.count(&s.losses, c.Lost) },
		Write: func(context.Context, []entry.Write) ([][]byte, error) {
			s.count(&s.resets, true)
			return nil, nil
		},
		Shard: func(key string) string { return map[bool]string{true: "other", false: "this"}[key == keys.Generation] },
	})
	return func() error { return e.Examine(t.Context(), keys.Marker(0)) }
}

func (s *shard) count(n *int, yes bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if yes {
		*n++
	}
}

func onShard(t *testing.T, test func(t *testing.T, s *shard, survivor func() error)) {
	synctest.Test(t, func(t *testing.T) {
		s := &shard{run: "first"}
		survivor := s.client(t)
		if err := survivor(); err != nil || ParseMarker(s.marker).State != Adopted || len(s.pages) > 0 {
			t.Fatalf("a new server has the marker %s, and %d pages swept: %v", s.marker, len(s.pages), err)
		}
		test(t, s, survivor)
	})
}

func (s *shard) sweptOnce(t *testing.T, err error) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil || len(s.pages) != 10 || ParseMarker(s.marker).State != Voided {
		t.Errorf("it trusts the marker %s after the pages %v: %v", s.marker, s.pages, err)
	}
}

func TestOneClientSweepsAndTheOthersWait(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, _ func() error) {
		s.run = "second"
		var clients sync.WaitGroup
		for range 8 {
			clients.Go(func() { s.sweptOnce(t, s.client(t)()) })
		}
		clients.Wait()
	})
}

func TestTwoInquiriesOfOneClientTellOfOneLoss(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, survivor func() error) {
		s.run = "second"
		var inquiries sync.WaitGroup
		for range 2 {
			inquiries.Go(func() { s.sweptOnce(t, survivor()) })
		}
		if inquiries.Wait(); s.losses != 1 {
			t.Errorf("it has told of %d", s.losses)
		}
	})
}

func TestAnotherClientGoesOnWhereASweepHasStopped(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, survivor func() error) {
		s.run = "second"
		s.onPage = func(cursor uint64) error { return map[uint64]error{4: errors.New("it dies")}[cursor] }
		if s.client(t)() == nil {
			t.Error("half a sweep has passed for one")
		}
		s.onPage = nil
		s.sweptOnce(t, survivor())
	})
}

func TestASweepStartsAgainOnTheNextServer(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, survivor func() error) {
		s.run = "second"
		s.onPage = func(cursor uint64) error { return map[uint64]error{4: errors.New("it dies")}[cursor] }
		_ = survivor() // it fails
		s.run = "third"
		s.onPage = nil
		s.pages = nil
		s.sweptOnce(t, survivor())
	})
}

func TestASweepThatTakesTooLongEndsInAReset(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, survivor func() error) {
		s.run = "second"
		s.onPage = func(uint64) error {
			time.Sleep(20 * time.Second)
			return nil
		}
		if err := survivor(); err != nil || len(s.pages) != 2 || s.resets != 1 {
			t.Errorf("%d pages, %d resets: %v", len(s.pages), s.resets, err)
		}
	})
}

func TestAVoidingIsNewsOnlyAtFirst(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, survivor func() error) {
		s.run = "second"
		err := errors.Join(survivor(), s.client(t)())
		time.Sleep(25 * time.Hour)
		err = errors.Join(err, survivor()) // it renews the marker
		time.Sleep(time.Second)
		if err = errors.Join(err, s.client(t)()); err != nil || s.losses != 2 {
			t.Errorf("%d clients have told of a loss: %v", s.losses, err)
		}
	})
}

func TestVoidingWhatWasLongKeptIsNews(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, _ func() error) {
		s.marker = Marker{Life: Life{Sign: s.run}, State: Kept}.Encode()
		time.Sleep(time.Hour)
		s.sweptOnce(t, s.client(t)())
		if s.sweptOnce(t, s.client(t)()); s.losses != 2 {
			t.Errorf("%d of two new clients doubt what they have read", s.losses)
		}
	})
}

func TestASurvivorVoidsAServerFromBeforeItsMarker(t *testing.T) {
	for _, adoptedFirst := range []bool{false, true} {
		onShard(t, func(t *testing.T, s *shard, survivor func() error) {
			s.run = "second"
			s.marker = nil
			if adoptedFirst && s.client(t)() != nil {
				t.Error("a newcomer has failed")
			}
			s.sweptOnce(t, survivor())
		})
	}
}

func TestADamagedMarkerVouchesForNothing(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, _ func() error) {
		s.marker = s.marker[:20]
		s.sweptOnce(t, s.client(t)())
	})
}

func TestAMarkerIsRenewedOnceADay(t *testing.T) {
	onShard(t, func(t *testing.T, s *shard, survivor func() error) {
		for range 60 {
			time.Sleep(time.Hour)
			if err := survivor(); err != nil {
				t.Fatal(err)
			}
		}
		if synctest.Wait(); s.marks != 3 {
			t.Errorf("it was written %d times", s.marks)
		}
	})
}

func TestOnlyTheOldPrimaryCanShowThatNothingWasLost(t *testing.T) {
	life := Life{Run: "old", Stream: "s1"}
	promoted := Standing{Life: Life{Run: "new", Stream: "s2", Parent: "s1"}, Offset: 900, ParentOffset: 500}
	for name, test := range map[string]struct {
		old   Standing
		whole bool
	}{
		"it follows from the same place": {Standing{Life{"", "old", "s2", "s1"}, true, 900, 500}, true},
		"it has stopped at that place":   {Standing{life, true, 500, 0}, true},
		"it got further":                 {Standing{life, true, 501, 0}, false},
		"it still takes writes":          {Standing{life, false, 500, 0}, false},
		"it had to copy everything":      {Standing{Life{"", "old", "s2", ""}, true, 900, 0}, false},
		"it has restarted":               {Standing{Life{"", "older", "s2", "s1"}, true, 900, 500}, false},
		"it is of a later handover":      {Standing{Life{"", "old", "s2", "s9"}, true, 900, 500}, false},
	} {
		if got := promoted.tookAllOf(test.old, life); got != test.whole {
			t.Errorf("%s: %t", name, got)
		}
	}
}

func TestTheFormatOfAMarker(t *testing.T) {
	golden, err := os.ReadFile("../../testdata/format-v1-marker.json")
	golden = bytes.TrimSpace(golden)
	want := Marker{Revision: 1<<64 - 1, Life: Life{"sign", "run", "stream", "parent"}, State: Voiding, Since: 1_800_000_000_000, Shard: "10.0.0.1:6379", Others: []int{3}, Cursor: 9, Elapsed: 250}
	if err != nil || !bytes.Equal(want.Encode(), golden) || !bytes.Equal(ParseMarker(golden).Encode(), golden) {
		t.Errorf("it is %s, want %s: %v", want.Encode(), golden, err)
	}
}
