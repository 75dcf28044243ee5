package keytext

import (
	"encoding"
	"fmt"
	"reflect"
	"testing"
	"time"
)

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
		"e%3Au%25:0001-01-01T00%3A00%3A00Z:true": &key{region: "e:u%", inner: inner{on: true}},
	} {
		typ := reflect.TypeOf(ptr).Elem()
		if got, err := Of(ptr); got != want || err != nil || Check(typ) != nil {
			t.Errorf("the text of a %v is %q, %v; want %q", typ, got, err, want)
		}
	}
	for _, bad := range []any{1.5, new(int), [2]int{}, struct{ A any }{}} {
		if typ := reflect.TypeOf(bad); Check(typ) == nil || Immutable(typ) != (typ.Kind() == reflect.Array) {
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
		var got string
		if Check(reflect.TypeOf(test.ptr).Elem()) == nil {
			got, _ = Of(test.ptr)
		}
		if got != test.want {
			t.Errorf("the text of a %T is %q, want %q", test.ptr, got, test.want)
		}
	}
}
