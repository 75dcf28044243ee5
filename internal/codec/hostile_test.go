package codec

import (
	"bytes"
	"errors"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/drawstraws/straws/internal/entry"
)

type tree struct {
	Name     string
	At       time.Time
	Blob     []byte
	Children []*tree
	ByName   map[string]tree
	Extra    any
	Own      []WholeDay
}

// hostile are inputs that would be fatal to a bare decoder, or are not one value.
var hostile = map[string][]byte{
	"empty":          {},
	"two values":     {1, 2},
	"cut length":     {0xdb, 0xff},
	"huge array":     {0xdd, 0xff, 0xff, 0xff, 0xff},
	"huge map":       {0xdf, 0xff, 0xff, 0xff, 0xff},
	"huge string":    {0xdb, 0xff, 0xff, 0xff, 0xff},
	"huge binary":    {0xc6, 0xff, 0xff, 0xff, 0xff},
	"huge extension": {0xc9, 0xff, 0xff, 0xff, 0xff, 0xff},
	"map in an ext":  {0xd7, 0x05, 0xdf, 0x7f, 0xff, 0xff, 0xff, 0, 0, 0},
	"deep arrays":    append(bytes.Repeat([]byte{0x91}, 100_000), 0xc0),
	"nested lengths": bytes.Repeat([]byte{0xdc, 0x03, 0x00}, 900),
	"a cycle":        {0x94, 0xd4, signExtension, byte(signBlock), 0, 1, 0x91, 0x94, 0xd4, signExtension, byte(signAgain), 0, 1, 0},
	"deep maps":      append(bytes.Repeat([]byte{0x81, 0xa0}, 100_000), 0xc0),
}

var targets = []any{
	new(any), new(tree), new(*tree), new([]tree), new(map[string]any), new(map[int]string), new(string), new([]byte), new([]*any),
}

// decodeAs decodes data into each kind of target, in this encoding and in the released ones.
// It returns the values that this encoding has given, and how many the others have.
func decodeAs(coders *Coders, data []byte) (accepted []any, released int) {
	for _, target := range targets {
		c, _ := coders.For(reflect.TypeOf(target), nil) // no type is refused
		if value, err := c.Decode(entryOf(c, Body{Data: data}), true); err == nil {
			accepted = append(accepted, value)
		}
		for _, h := range []entry.Header{
			{Shape: c.Shapes.Released}, {Shape: c.Shapes.ReleasedZoned}, {Shape: entry.FlagExact.Shape(c.Shapes.Released), Flags: entry.FlagExact},
		} {
			if _, err := c.Decode(&entry.Entry{Header: h, Value: data}, true); err == nil {
				released++
			}
		}
	}
	return accepted, released
}

func allocated(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestHostileBytesAreRefusedCheaply(t *testing.T) {
	coders := NewCoders(Msgpack{}, 1<<20)
	for name, data := range hostile {
		var accepted []any
		var released int
		size := allocated(func() { accepted, released = decodeAs(coders, data) })
		if len(accepted)+released > 0 || size > 4<<20 {
			t.Errorf("%s: decoded as %v and %d more, with %d bytes allocated", name, accepted, released, size)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, data := range hostile {
		f.Add(data)
	}
	child := &tree{Blob: []byte{1}, At: noon.In(newYork), Own: []WholeDay{{noon.In(tokyo), 1}}}
	sample := tree{Name: "root", At: time.Unix(1, 2), Children: []*tree{child, child}, Extra: map[string]any{"n": 1.5, "m": int8(1)}}
	f.Add(bodyOf(f, Msgpack{}, sample))
	f.Add(bodyOf(f, JSON{}, *child))
	byPackage, _ := msgpack.Marshal(child)
	f.Add(byPackage)

	exact, asJSON := NewCoders(Msgpack{}, 1<<20), NewCoders(JSON{}, 1<<20)
	f.Fuzz(func(t *testing.T, data []byte) {
		var accepted []any
		size := allocated(func() {
			accepted, _ = decodeAs(exact, data)
			c, _ := asJSON.For(reflect.TypeFor[*tree](), nil)
			_, _ = c.Decode(entryOf(c, Body{Data: data, Flags: entry.FlagExact}), true)
			_, _ = Untyped(data)
		})
		if size > 4<<20+4096*uint64(len(data)) {
			t.Fatalf("%d bytes of input allocated %d", len(data), size)
		}
		for _, value := range accepted {
			v := reflect.ValueOf(value).Elem()
			if l := new(survey).run(v, planOf(v.Type())); l != nil {
				t.Fatalf("what was decoded cannot be walked: %v", l)
			}
		}
	})
}

func TestSharedPartsCannotExpandWithoutBound(t *testing.T) {
	type pair struct{ Left, Right *pair }
	doubled := func(times int) (p *pair) {
		for range times {
			p = &pair{p, p}
		}
		return p
	}
	comesBack(t, Msgpack{}, doubled(16))
	isLost(t, Msgpack{}, doubled(60), "too large")

	e, v := newEncoder(), reflect.ValueOf(new(doubled(60))).Elem()
	_, _ = e.run(v, planOf(v.Type())), e.value(v, planOf(v.Type()))
	if err := decode(e.buf.Bytes(), reflect.New(v.Type()).Elem(), planOf(v.Type()), never); !errors.Is(err, errTooVast) {
		t.Errorf("%d bytes that stand for 2^60 parts gave %v", e.buf.Len(), err)
	}

	// A pointer into a list costs its element, and not the list.
	type index struct {
		Rows  []Inner
		Order []*Inner
	}
	many := index{Rows: slices.Repeat([]Inner{{1, "a row with some text in it"}}, 20_000)}
	many.Rows[0].B = strings.Repeat("a long one ", 2000)
	for i := range many.Rows {
		many.Order = append(many.Order, &many.Rows[i])
	}
	comesBack(t, Msgpack{}, many)
}

func TestSharedPartsCannotNestWithoutBound(t *testing.T) {
	chain := func(n int) []*loop {
		links := []*loop{{}}
		for i := range n {
			links = append(links, &loop{Next: links[i]})
		}
		return links
	}
	comesBack(t, Msgpack{}, chain(300))
	isLost(t, Msgpack{}, chain(1500), "deeper than 1000")
}

func TestALengthGetsNoMoreMemoryThanItsBytesCouldFill(t *testing.T) {
	type row struct{ Embedding [1536]float32 }
	c := coderOf[[]row](Msgpack{})
	data := append([]byte{0xdc, 0xff, 0xff}, make([]byte, 0xffff)...)
	var err error
	if size := allocated(func() { _, err = c.Decode(entryOf(c, Body{Data: data}), true) }); err == nil || size > 1<<20 {
		t.Errorf("it allocated %d bytes, and returned %v", size, err)
	}
	comesBack(t, Msgpack{}, make([]row, 3))
}

func TestNoPartOfAValueDecodes(t *testing.T) {
	child := &tree{Blob: []byte{1}, At: noon.In(newYork)}
	data := bodyOf(t, Msgpack{}, tree{Name: "root", Children: []*tree{child, child}, Extra: []any{1.5, int8(1)}})
	c := coderOf[tree](Msgpack{})
	for n := range data {
		_, _, scanned := scan(data[:n])
		if _, err := c.Decode(entryOf(c, Body{Data: data[:n]}), true); err == nil || scanned == nil {
			t.Errorf("%d of %d bytes gave %v, and a scan %v", n, len(data), err, scanned)
		}
	}
}

func TestTheScanKnowsEveryLengthCode(t *testing.T) {
	for _, n := range []int{15, 31, 255, 256, 65535, 65536} {
		numbers := map[int]uint8{}
		for i := range n {
			numbers[i] = uint8(i)
		}
		for _, value := range []any{string(make([]byte, n)), make([]byte, n), make([]float32, n), numbers} {
			data, err := msgpack.Marshal(value)
			if err == nil {
				_, _, err = scan(data)
			}
			if err != nil {
				t.Errorf("a %T of %d: %v", value, n, err)
			}
		}
	}
}

func TestACompressedValueCannotClaimMoreThanTheLimit(t *testing.T) {
	bomb := Compress(make([]byte, 64<<20))
	var err error
	size := allocated(func() { err = Decompressed(bomb, 1<<20, func([]byte) error { return nil }) })
	if err == nil || size > 1<<16 {
		t.Errorf("it allocated %d bytes, and returned %v", size, err)
	}
}
