package keytext

import (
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
