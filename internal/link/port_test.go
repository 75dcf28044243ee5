package link_test

import (
	"encoding/binary"
	"errors"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/linktest"
)

func TestEditsAreRetriedUntilEachHasLanded(t *testing.T) {
	store := linktest.New()
	var writers sync.WaitGroup
	for range 8 {
		port := store.Port(t)
		writers.Go(func() {
			edits := port.Edit(t.Context(), 2, nil, func(i int, head []byte) (entry.Write, bool) {
				return entry.Write{Op: entry.Put, Key: strconv.Itoa(i), Value: binary.BigEndian.AppendUint64(slices.Clone(head), port.Clock.ID())}, i == 0
			})
			if !edits[0].Applied || edits[1].Applied || edits[0].Err != nil {
				t.Errorf("the edits ended as %+v", edits)
			}
		})
	}
	writers.Wait()
	if got := store.Port(t).Get(t.Context(), []string{"0", "1"}); len(got[0].Data) != 64 || len(got[1].Data) != 0 {
		t.Errorf("the keys hold %d and %d bytes", len(got[0].Data), len(got[1].Data))
	}
}

func TestAnEditThatKeepsLosingGivesUp(t *testing.T) {
	store, n := linktest.New(), 0
	edits := store.Port(t).Edit(t.Context(), 1, nil, func(int, []byte) (entry.Write, bool) {
		n++
		store.Set("k", []byte(strconv.Itoa(n)))
		return entry.Write{Op: entry.Put, Key: "k", Value: []byte("mine")}, true
	})
	if !errors.Is(edits[0].Err, link.ErrContended) {
		t.Errorf("it ended as %+v", edits[0])
	}
}
