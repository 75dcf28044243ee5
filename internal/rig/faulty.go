package rig

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
)

// Faulty is a store that can be made to fail. It has no hints.
type Faulty struct {
	straws.Store
	Down, Frozen, ReadOnly atomic.Bool
	thawed                 chan struct{}
	Gets, Writes           atomic.Int64
	Skew                   time.Duration
	AfterGet               atomic.Pointer[func(keys []string)]
}

// Faulty returns a client and its connection to the store.
func (f *Fleet) Faulty(adjust ...func(*straws.Config)) (*straws.Client, *Faulty) {
	s := &Faulty{Store: f.Connect(), thawed: make(chan struct{})}
	f.Cleanup(s.Thaw)
	return f.Client(append(adjust, func(cfg *straws.Config) { cfg.Store = s })...), s
}

func (s *Faulty) Thaw() {
	if s.Frozen.Swap(false) {
		close(s.thawed)
	}
}

func (s *Faulty) reach() error {
	if s.Frozen.Load() {
		<-s.thawed // deaf to the context, like go-redis
	}
	if s.Down.Load() {
		return errors.New("connection refused")
	}
	return nil
}

func (s *Faulty) Get(ctx context.Context, keys []string) ([][]byte, error) {
	s.Gets.Add(1)
	if err := s.reach(); err != nil {
		return nil, err
	}
	if hook := s.AfterGet.Load(); hook != nil {
		defer (*hook)(keys)
	}
	return s.Store.Get(ctx, keys)
}

func (s *Faulty) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	s.Writes.Add(1)
	if err := s.reach(); err != nil {
		return nil, err
	}
	if s.ReadOnly.Load() {
		return nil, errors.New("READONLY")
	}
	return s.Store.Write(ctx, writes)
}

func (s *Faulty) Now(ctx context.Context, key string) (time.Time, error) {
	if err := s.reach(); err != nil {
		return time.Time{}, err
	}
	now, err := s.Store.Now(ctx, key)
	return now.Add(s.Skew), err
}

// HoldNextRead delays the reply to the next read of "k", after the store has
// answered it, until release is called.
func (s *Faulty) HoldNextRead() (held func() bool, release func()) {
	var caught atomic.Bool
	released := make(chan struct{})
	s.AfterGet.Store(new(func(keys []string) {
		// A check of the generation may share the round trip, and come first in it.
		if slices.ContainsFunc(keys, func(key string) bool { return strings.HasSuffix(key, ":e:k") }) && !caught.Swap(true) {
			<-released
		}
	}))
	return caught.Load, func() { close(released) }
}
