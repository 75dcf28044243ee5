package keytext

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

func textOf(ptr any) (string, error) {
	s, err := NewSpeller(reflect.TypeOf(ptr).Elem(), true)
	if err != nil {
		return "", err
	}
	return s.Text(ptr)
}

var inTokyo = time.Date(2031, 3, 1, 0, 0, 0, 0, time.FixedZone("JST", 9*3600))

// date goes by the calendar of its own zone.
type date struct{ time.Time }

func (d date) MarshalText() ([]byte, error) { return d.AppendFormat(nil, time.DateOnly), nil }

func (d *date) UnmarshalText(text []byte) (err error) {
	d.Time, err = time.ParseInLocation(time.DateOnly, string(text), inTokyo.Location())
	return err
}

// nullable wraps a time, and says its instant.
type nullable struct{ At time.Time }

func (n nullable) MarshalText() ([]byte, error)     { return n.At.MarshalText() }
func (n *nullable) UnmarshalText(text []byte) error { return n.At.UnmarshalText(text) }

func TestTheTextOfAKey(t *testing.T) {
	type inner struct {
		on bool
		_  float64
	}
	type key struct {
		region string
		At     time.Time
		inner
	}
	for want, ptr := range map[string]any{
		"a:b": new("a:b"), "7": new(uint8(7)), "": &struct{}{},
		"2031-02-28T15:00:00Z": &inTokyo, "2031-02-28T15:00:01Z": &struct{ time.Time }{inTokyo.Add(time.Second)}, "2031-03-01": &date{inTokyo},
		"2031-02-28T15:01:00Z":                   &nullable{inTokyo.Add(time.Minute)},
		"e%3Au%25:0001-01-01T00%3A00%3A00Z:true": &key{region: "e:u%", inner: inner{on: true}},
	} {
		typ := reflect.TypeOf(ptr).Elem()
		if got, err := textOf(ptr); got != want || err != nil {
			t.Errorf("the text of a %v is %q, %v; want %q", typ, got, err, want)
		}
	}
	for _, bad := range []any{1.5, new(int), [2]int{}, struct{ A any }{}} {
		typ := reflect.TypeOf(bad)
		if _, err := NewSpeller(typ, true); err == nil || Immutable(typ) != (typ.Kind() == reflect.Array) {
			t.Errorf("%v is accepted, or its text is remembered wrongly", typ)
		}
	}
}

type (
	dayUser struct {
		time.Time
		User int
	}
	// ownText and ownWhole declare a method beside an embedded one.
	ownText struct {
		*time.Time
		User int
	}
	ownWhole struct {
		time.Time
		User int
	}
)

func (k ownText) MarshalText() ([]byte, error)  { return fmt.Append(nil, "user ", k.User), nil }
func (k ownWhole) MarshalText() ([]byte, error) { return fmt.Append(nil, "user ", k.User), nil }

func TestAPromotedMarshalerHidesNoField(t *testing.T) {
	type (
		once    struct{ dayUser }
		twice   struct{ once }
		day     struct{ *time.Time }
		pointer struct {
			*time.Time
			User int
		}
		abstract struct {
			encoding.TextMarshaler
			User int
		}
	)
	const zero = "0001-01-01T00%3A00%3A00Z"
	for _, test := range []struct {
		ptr  any
		want string // empty if it is refused
	}{
		{&twice{once{dayUser{User: 7}}}, zero + ":7"},
		{&struct{ Named once }{once{dayUser{User: 7}}}, zero + ":7"},
		{&pointer{}, ""},
		{&struct{ pointer }{}, ""},
		{&struct{ *dayUser }{}, ""},
		{&abstract{}, ""},
		// These never collided, and have the text that they were released with.
		{&day{new(time.Time)}, "0001-01-01T00:00:00Z"},
		{&ownText{User: 7}, "user 7"},
		{&ownWhole{User: 7}, zero + ":7"},
		{&struct{ ownWhole }{ownWhole{User: 7}}, "user 7"},
	} {
		if got, _ := textOf(test.ptr); got != test.want {
			t.Errorf("the text of a %T is %q, want %q", test.ptr, got, test.want)
		}
	}
}

// hidden has one text for all that it may hold.
type hidden struct{ v any }

func (hidden) MarshalText() ([]byte, error) { return []byte("hidden"), nil }

func TestAnOwnerGoesByAllThatAKeyHoldsAndNotByItsAddresses(t *testing.T) {
	type loop struct{ next *loop }
	s, _ := NewSpeller(reflect.TypeFor[hidden](), true)
	ownerOf := func(v any) entry.Owner {
		owner, err := s.Owner(&hidden{v})
		if err != nil {
			t.Errorf("%#v: %v", v, err)
		}
		return owner
	}
	type login string
	samples := func() []any {
		return []any{
			"a", "b", login("a"), new("a"), new("b"), 3, uint(3), 1.5, true, 2i, [2]string{"ab", ""}, [2]string{"a", "b"}, [2]byte{1, 2},
			&[]int{1}, &[]int{2}, inTokyo, inTokyo.Add(1), nil,
		}
	}
	seen, again := map[entry.Owner]any{}, samples()
	for i, v := range samples() {
		owner := ownerOf(v)
		if other, taken := seen[owner]; taken || owner != ownerOf(again[i]) {
			t.Errorf("%#v has the owner of %#v, or not that of its equal", v, other)
		}
		seen[owner] = v
	}
	if ownerOf(inTokyo) != ownerOf(inTokyo.UTC()) {
		t.Error("one instant has two owners")
	}

	ring := &loop{}
	ring.next = ring
	for _, live := range []any{ring, &map[int]int{}, new(sync.Mutex), &struct{ hits atomic.Int64 }{}} {
		if _, err := s.Owner(&hidden{live}); !errors.Is(err, errUnsteady) {
			t.Errorf("a %T gives %v", live, err)
		}
	}
}
