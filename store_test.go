package straws_test

import (
	"bytes"
	"context"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
	"github.com/drawstraws/straws/strawstest"
)

// mapBackend is a Backend on which the last writer wins.
type mapBackend struct {
	latency time.Duration
	values  sync.Map
}

func (b *mapBackend) Get(_ context.Context, key string) ([]byte, error) {
	defer time.Sleep(b.latency)
	value, _ := b.values.Load(key)
	data, _ := value.([]byte)
	return data, nil
}

func (b *mapBackend) Set(_ context.Context, key string, value []byte, _ time.Duration) error {
	defer time.Sleep(b.latency)
	b.values.Store(key, value)
	return nil
}

func (b *mapBackend) Delete(_ context.Context, key string) error {
	b.values.Delete(key)
	return nil
}

func TestStoresKeepTheContract(t *testing.T) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T) straws.Store{
		"memory":    func(*testing.T) straws.Store { return straws.NewMemoryStore(straws.MemoryConfig{}) },
		"plain":     func(*testing.T) straws.Store { return straws.NewPlainStore(&mapBackend{}) },
		"miniredis": func(t *testing.T) straws.Store { return rig.At(t, rig.Miniredis(t)).Connect() },
		"redis":     func(t *testing.T) straws.Store { return rig.At(t, servers.Start(t).Addr).Connect() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			strawstest.TestStore(t, open(t))
		})
	}
}

func TestTheMemoryStoreEvictsWhatWasLeastRecentlyUsed(t *testing.T) {
	store := straws.NewMemoryStore(straws.MemoryConfig{MaxBytes: 100_000})
	f := &rig.Fleet{T: t, Connect: func() straws.Store { return store }}
	value := bytes.Repeat([]byte("x"), 1000)
	for _, key := range rig.Numbered(1000) {
		f.Plant(key, value)
		f.Raw("0")
	}
	f.Plant("larger than the store", bytes.Repeat(value, 200))
	held := 0
	for i := range 1000 {
		held += len(f.Raw(strconv.Itoa(i)))
	}
	if held > 100_000 || held < 80_000 || len(f.Raw("0")) == 0 || len(f.Raw("999")) == 0 {
		t.Errorf("it holds %d bytes, %d of the most used key and %d of the newest", held, len(f.Raw("0")), len(f.Raw("999")))
	}
}
