package straws_test

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

// goldenOrder must not change: entries in testdata carry its fingerprint.
type goldenOrder struct {
	ID     int64 `json:"id"`
	Placed time.Time
	Lines  []goldenLine
	Notes  map[string]string
	Parent *goldenOrder
}

type goldenLine struct {
	SKU   [2]byte
	Price float64
}

var order = goldenOrder{
	ID: 42, Placed: time.Unix(900_000_000, 5).UTC(), Lines: []goldenLine{{SKU: [2]byte{1, 2}, Price: 9.5}},
	Notes: map[string]string{"door": "back"}, Parent: &goldenOrder{ID: 7},
}

func opens[T any](f *fleet, key string, want T, wantErr error, opts straws.Options) {
	f.Helper()
	got, err := straws.Cache(ctx, key, func(context.Context) (T, error) { return want, errOrigin }, opts)
	if equal(f, "error of "+key, err, wantErr); !reflect.DeepEqual(got, want) {
		f.Errorf("%s = %+v, want %+v", key, got, want)
	}
}

// The file is a whole store, in hex, as format version 1 wrote it at the start
// of a synctest bubble. It is never rewritten: a new format adds a file.
func TestAStoreInFormatVersion1Opens(t *testing.T) {
	text, err := os.ReadFile("testdata/format-v1.json")
	must(t, err)
	var stored map[string]string
	must(t, json.Unmarshal(text, &stored))
	inMemory(t, func(f *fleet) {
		for storeKey, digits := range stored {
			data, err := hex.DecodeString(digits)
			must(f, err)
			f.plant(storeKey, data)
		}
		c := f.client()
		opts := straws.Options{Client: c, NotFoundAge: time.Minute}
		opens(f, "order", order, nil, opts)
		opens(f, "order", "on a side key", nil, opts)
		opens(f, "json", order, nil, with(f.client(useCodec(straws.JSONCodec())), opts))
		opens(f, "any", map[string]any{"n": int64(1)}, nil, opts)
		opens(f, "tagged", "v", nil, with(c, tagged))
		opens(f, "gone", "", straws.ErrNotFound, opts)
		opens(f, "token", "v", nil, straws.Options{Client: c, MaxAge: time.Millisecond})

		in := f.state(c, "token")
		equal(f, "ages", straws.Ages{MinAge: in.NextCheck.Sub(in.CreatedAt), MaxAge: in.ExpiresAt.Sub(in.CreatedAt)},
			straws.Ages{MinAge: 8 * time.Second, MaxAge: 10 * time.Second})
		equal(f, "marked", f.state(c, "marked").State, "due")
		equal(f, "held", f.state(c, "held").State, "loading")
		must(f, c.DeleteTag(ctx, "blue"))
		f.holds("", "tagged", c)
	})
}
