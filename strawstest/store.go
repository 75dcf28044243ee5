// Package strawstest has two tools for tests: [TestStore] checks an
// implementation of straws.Store, and [Simulate] runs a fleet of real clients
// in virtual time, with faults that are the same in every run of a seed.
package strawstest

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

// TestStore checks that store keeps the contract of [straws.Store], and of
// [straws.Notifier] and [straws.Sharder] if it has their methods.
//
// It uses keys of its own, which expire within a minute, and takes a few
// seconds of real time. A [straws.PlainStore] is spared the test of atomicity.
func TestStore(t *testing.T, store straws.Store) {
	t.Helper()
	for _, test := range []struct {
		name string
		run  func(*suite)
	}{
		{"AnyKeyAndValueIsData", (*suite).anyKeyAndValue},
		{"ConditionIsTheExactHead", (*suite).conditions},
		{"PatchKeepsTheRest", (*suite).patch},
		{"BatchesKeepTheirOrder", (*suite).batches},
		{"TimeToLive", (*suite).timeToLive},
		{"ClockAdvances", (*suite).clock},
		{"WritesAreAtomic", (*suite).atomicity},
		{"Hints", (*suite).hints},
		{"ShardIsSteady", (*suite).shards},
	} {
		t.Run(test.name, func(t *testing.T) {
			test.run(&suite{T: t, store: store, prefix: "strawstest:" + rand.Text() + ":"})
		})
	}
}

type suite struct {
	*testing.T
	store  straws.Store
	prefix string
}

// long returns a value that goes on past its head.
func long(head string) []byte {
	return append(bytes.Repeat([]byte(head), straws.HeadSize)[:straws.HeadSize], "tail"...)
}

func head(value []byte) []byte { return value[:min(len(value), straws.HeadSize)] }

func (s *suite) put(key string, value []byte) straws.Write {
	return straws.Write{Op: straws.Put, Key: s.prefix + key, Value: value, TTL: time.Minute, Force: true}
}

func when(w straws.Write, ifHead []byte) straws.Write {
	w.Force = false
	w.IfHead = ifHead
	return w
}

func as(op straws.Op, w straws.Write) straws.Write {
	w.Op = op
	return w
}

func (s *suite) write(writes ...straws.Write) [][]byte {
	s.Helper()
	heads, err := s.store.Write(s.Context(), writes)
	if err != nil || len(heads) != len(writes) {
		s.Fatalf("Write of %d returned %d heads and error %v", len(writes), len(heads), err)
	}
	return heads
}

func (s *suite) get(keys ...string) [][]byte {
	s.Helper()
	values, err := s.store.Get(s.Context(), keys)
	if err != nil || len(values) != len(keys) {
		s.Fatalf("Get of %d keys returned %d values and error %v", len(keys), len(values), err)
	}
	return values
}

// expect checks that w leaves want under its key, and says so.
func (s *suite) expect(what string, w straws.Write, want []byte) {
	s.Helper()
	if got := s.write(w)[0]; !bytes.Equal(got, head(want)) {
		s.Errorf("%s: Write returned the head %q, want %q", what, got, head(want))
	}
	if got := s.get(w.Key)[0]; !bytes.Equal(got, want) {
		s.Errorf("%s: Get returned %.100q, want %.100q", what, got, want)
	}
}

func (s *suite) anyKeyAndValue() {
	every := make([]byte, 256)
	for i := range every {
		every[i] = byte(i)
	}
	if got := s.get(s.prefix + "absent")[0]; len(got) != 0 {
		s.Errorf("an absent key has the value %q", got)
	}
	for i, key := range []string{"", " ", "{a}b", "*", "line\r\nbreak", string(every), string(bytes.Repeat(every, 64))} {
		value := append([]byte(strconv.Itoa(i)), every...)
		s.expect(fmt.Sprintf("key %.20q", key), s.put(key, value), value)
		s.expect(fmt.Sprintf("key %.20q by its head", key), when(s.put(key, every), head(value)), every)
	}
	big := bytes.Repeat(every, 2048)
	s.expect("a large value", s.put("big", big), big)
}

func (s *suite) conditions() {
	a := long("a")
	b := long("b")
	s.expect("a head against an absent key", when(s.put("k", a), head(a)), nil)
	s.expect("absent against an absent key", when(s.put("k", a), nil), a)
	s.expect("absent against a value", when(s.put("k", b), nil), a)
	s.expect("another head", when(s.put("k", b), head(b)), a)
	s.expect("a part of the head", when(s.put("k", b), a[:10]), a)
	s.expect("the head", when(s.put("k", b), head(a)), b)
	s.expect("the same write again", when(s.put("k", b), head(a)), b)
	s.expect("Remove with another head", when(as(straws.Remove, s.put("k", nil)), head(a)), b)
	s.expect("Remove with the head", when(as(straws.Remove, s.put("k", nil)), head(b)), nil)
	s.expect("Force", s.put("k", []byte("short")), []byte("short"))
	s.expect("the head of a short value", when(s.put("k", a), []byte("short")), a)
	s.expect("Remove by Force", as(straws.Remove, s.put("k", nil)), nil)
	s.expect("Remove of an absent key", as(straws.Remove, s.put("k", nil)), nil)
}

func (s *suite) patch() {
	a := long("a")
	b := long("b")
	patch := as(straws.Patch, s.put("k", head(b)))
	s.expect("Patch of an absent key", patch, nil)
	s.expect("Patch on the condition of absence", when(patch, nil), nil)
	s.write(s.put("k", a))
	before := s.get(patch.Key)[0]
	s.expect("Patch with another head", when(patch, head(b)), a)
	s.expect("an empty Patch", straws.Write{Op: straws.Patch, Key: patch.Key, Force: true}, a)
	s.expect("Patch with the head", when(patch, head(a)), b)
	s.expect("a short Patch", as(straws.Patch, s.put("k", []byte("xy"))), append([]byte("xy"), b[2:]...))
	if want := long("a"); !bytes.Equal(before, want) || !bytes.Equal(a, want) {
		s.Error("Patch changed a slice that had crossed the interface")
	}
}

func (s *suite) batches() {
	var writes []straws.Write
	var keys []string
	for i := range 100 {
		key := strconv.Itoa(i)
		first := s.put(key, []byte("first"+key))
		writes = append(writes, first, when(s.put(key, []byte("second"+key)), first.Value))
		keys = append(keys, first.Key, s.prefix+"absent", first.Key)
	}
	for i, got := range s.write(writes...) {
		if !bytes.Equal(got, writes[i].Value) {
			s.Fatalf("write %d left %q, want %q", i, got, writes[i].Value)
		}
	}
	for i, got := range s.get(keys...) {
		want := "second" + strconv.Itoa(i/3)
		if i%3 == 1 {
			want = ""
		}
		if string(got) != want {
			s.Fatalf("value %d is %q, want %q", i, got, want)
		}
	}
}

func (s *suite) timeToLive() {
	value := long("a")
	brief := time.Second
	lasting := func(w straws.Write, ttl time.Duration) straws.Write {
		w.TTL = ttl
		return w
	}
	patch := func(key string, ttl time.Duration) straws.Write {
		return lasting(as(straws.Patch, s.put(key, head(value))), ttl)
	}
	s.write(
		lasting(s.put("lengthened", value), brief), patch("lengthened", time.Minute),
		s.put("not shortened", value), patch("not shortened", time.Millisecond),
		s.put("put again", value), lasting(s.put("put again", value), brief),
		lasting(s.put("patched", value), brief), patch("patched", 0),
	)
	for _, key := range []string{"put again", "patched"} {
		for deadline := time.Now().Add(20 * time.Second); len(s.get(s.prefix + key)[0]) > 0; time.Sleep(50 * time.Millisecond) {
			if time.Now().After(deadline) {
				s.Fatalf("the key %q did not expire", key)
			}
		}
	}
	s.expect("absent against an expired key", when(s.put("patched", value), nil), value)
	for _, key := range []string{"lengthened", "not shortened"} {
		if len(s.get(s.prefix + key)[0]) == 0 {
			s.Errorf("the key %q expired too soon", key)
		}
	}
}

func (s *suite) clock() {
	now := func() time.Time {
		at, err := s.store.Now(s.Context(), s.prefix)
		if err != nil {
			s.Fatalf("Now: %v", err)
		}
		return at
	}
	first := now()
	time.Sleep(20 * time.Millisecond)
	if passed := now().Sub(first); passed < 15*time.Millisecond || first.Year() < 2000 {
		s.Errorf("Now was %v, and 20ms later it had moved by %v", first, passed)
	}
}

// atomicity has writers race to replace one head. Only one may succeed.
func (s *suite) atomicity() {
	if _, plain := s.store.(*straws.PlainStore); plain {
		s.Skip("a PlainStore's writes are not atomic")
	}
	var current []byte
	for round := range 100 {
		var winners atomic.Int32
		var writers sync.WaitGroup
		start := make(chan struct{})
		for writer := range 8 {
			w := when(s.put("k", fmt.Appendf(nil, "%d by %d", round, writer)), current)
			writers.Go(func() {
				<-start
				if heads, err := s.store.Write(s.Context(), []straws.Write{w}); err != nil {
					s.Errorf("Write: %v", err)
				} else if bytes.Equal(heads[0], w.Value) {
					winners.Add(1)
				}
			})
		}
		close(start)
		writers.Wait()
		if winners.Load() != 1 {
			s.Fatalf("%d of 8 writers replaced the same head, want 1", winners.Load())
		}
		current = s.get(s.prefix + "k")[0]
	}
}

func (s *suite) hints() {
	notifier, ok := s.store.(straws.Notifier)
	if !ok {
		s.Skip("the store is no Notifier")
	}
	const keys = 20 // enough to reach every server of a small cluster
	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	heard := make(chan string, 4*keys)
	ended := make(chan error, 1)
	go func() {
		ended <- notifier.Listen(ctx, s.prefix, func() { heard <- "ready" }, func(hint string) { heard <- hint })
	}()
	next := func() string {
		select {
		case hint := <-heard:
			return hint
		case err := <-ended:
			s.Fatalf("Listen ended early: %v", err)
		case <-time.After(20 * time.Second):
			s.Fatal("nothing was heard")
		}
		return ""
	}
	if got := next(); got != "ready" {
		s.Fatalf("heard %q before Listen was ready", got)
	}
	for i := range keys {
		w := s.put(strconv.Itoa(i), []byte("v"))
		refused := when(w, []byte("another head"))
		elsewhere := w
		refused.Channel = s.prefix
		refused.Hint = "from a refused write"
		elsewhere.Channel = s.prefix + "other"
		elsewhere.Hint = "from another channel"
		w.Op = straws.Op(i % 3)
		w.Channel = s.prefix
		w.Hint = "\x00\xff" + strconv.Itoa(i)
		s.write(refused, elsewhere, w)
		if got := next(); got != w.Hint {
			s.Fatalf("heard %q, want %q", got, w.Hint)
		}
	}
	cancel()
	select {
	case err := <-ended:
		s.Logf("Listen ended with: %v", err)
	case <-time.After(20 * time.Second):
		s.Error("Listen outlived its context")
	}
}

func (s *suite) shards() {
	sharder, ok := s.store.(straws.Sharder)
	if !ok {
		s.Skip("the store is no Sharder")
	}
	for i := range 20 {
		key := s.prefix + strconv.Itoa(i)
		s.get(key)
		before := sharder.Shard(key)
		s.write(s.put(strconv.Itoa(i), []byte("v")))
		if after := sharder.Shard(key); after != before {
			s.Fatalf("a key moved from shard %q to %q", before, after)
		}
	}
}
