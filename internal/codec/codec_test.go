package codec

import (
	"bytes"
	"context"
	"encoding/gob"
	"errors"
	"io"
	"math"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"
	_ "time/tzdata"
	"unsafe"

	"github.com/drawstraws/straws/internal/entry"
)

var (
	noon  = time.Date(2031, 3, 1, 12, 0, 0, 0, time.UTC)
	tokyo = time.FixedZone("JST", 9*3600)
	// It is the one that decoding gives, so that reflect.DeepEqual need not look into it.
	newYork, _ = zone{location: "America/New_York"}.load()
)

func coderOf[T any](codec Marshaler) Coder {
	c, _ := NewCoders(codec, 32<<20).For(reflect.TypeFor[*T](), nil) // only a SchemaCodec refuses a type
	return c
}

func entryOf(c Coder, b Body) *entry.Entry {
	return &entry.Entry{Header: entry.Header{Kind: entry.KindValue, Flags: b.Flags, Shape: b.Flags.Shape(c.Shapes.Current)}, Value: b.Data}
}

func bodyOf[T any](t testing.TB, codec Marshaler, value T) []byte {
	t.Helper()
	body, err := coderOf[T](codec).Encode(&value, false)
	if err != nil {
		t.Fatal(err)
	}
	return body.Data
}

// through returns what a reader gets of value.
func through[T any](t *testing.T, codec Marshaler, value T) T {
	t.Helper()
	c := coderOf[T](codec)
	body, err := c.Encode(&value, false)
	if err != nil {
		t.Fatal(err)
	}
	got, err := c.Decode(entryOf(c, body), true)
	if err != nil {
		t.Fatal(err)
	}
	return *got.(*T)
}

func comesBack[T any](t *testing.T, codec Marshaler, value T) T {
	t.Helper()
	got := through(t, codec, value)
	if !reflect.DeepEqual(got, value) {
		t.Errorf("%s makes %#v of %#v", codec.Name(), got, value)
	}
	return got
}

// isLost checks that value is refused, in words that have all of these.
func isLost[T any](t *testing.T, codec Marshaler, value T, words ...string) {
	t.Helper()
	_, err := coderOf[T](codec).Encode(&value, false)
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("%s gives %v for a %T, want %q", codec.Name(), err, value, word)
		}
	}
}

type gobCodec struct{}

func (gobCodec) Name() string { return "gob" }

func (gobCodec) Marshal(ptr any) ([]byte, error) {
	var buf bytes.Buffer
	err := gob.NewEncoder(&buf).Encode(ptr)
	return buf.Bytes(), err
}

func (gobCodec) Unmarshal(data []byte, ptr any) error {
	return gob.NewDecoder(bytes.NewReader(data)).Decode(ptr)
}

var allCodecs = []Marshaler{Msgpack{}, JSON{}, gobCodec{}}

func TestUnexportedDataIsKeptAndNothingIsFollowed(t *testing.T) {
	type (
		client struct{ Key *string }
		row    struct {
			ID      int
			locked  bool
			extras  any
			zone    *time.Location
			api     *client
			clients []client
			Notify  func()
			Jobs    chan int
			Err     error
			Skipped func() `msgpack:"-"`
			Shown   func() `json:"-"`
		}
	)
	comesBack(t, Msgpack{}, row{ID: 1, locked: true, extras: map[string]any{"id": 7}, zone: newYork, clients: []client{{}}, Err: context.DeadlineExceeded})
	if through(t, Msgpack{}, row{Skipped: func() {}}).Skipped != nil {
		t.Error("a field that is left out has come back")
	}
	for words, value := range map[string]row{
		"row.api is an unexported pointer":           {api: &client{}},
		"row.clients[].Key is an unexported pointer": {clients: []client{{new("key")}}},
		"row.extras[] is an unexported pointer":      {extras: []any{&client{}}},
		"row.Notify is a func":                       {Notify: func() {}},
		"row.Shown is a func":                        {Shown: func() {}},
		"row.Jobs is a chan":                         {Jobs: make(chan int)},
		"row.Err is an error":                        {Err: io.EOF},
	} {
		isLost(t, Msgpack{}, value, words)
	}
	for _, codec := range allCodecs[1:] {
		isLost(t, codec, []Private{{1, "x"}}, "[].hidden comes back changed from the "+codec.Name()+" codec")
	}
}

type Scope struct {
	*Scope
	Name string
}

func TestAStructMayEmbedItself(t *testing.T) {
	comesBack(t, Msgpack{}, Scope{&Scope{Name: "outer"}, "inner"})
	comesBack(t, JSON{}, Scope{Name: "only"})
}

func TestALockComesBackUnlocked(t *testing.T) {
	type guarded struct {
		sync.RWMutex
		mu *sync.Mutex
		N  int
	}
	value := &guarded{mu: new(sync.Mutex), N: 1}
	value.Lock()
	value.mu.Lock()
	if got := through(t, Msgpack{}, value); got.N != 1 || !got.TryLock() || !got.mu.TryLock() {
		t.Errorf("got %+v", got)
	}
}

func TestATimeKeepsItsZoneUnderEveryCodec(t *testing.T) {
	type birthday time.Time
	loaded, _ := time.LoadLocation("America/New_York") // another pointer than newYork
	for _, codec := range allCodecs {
		for _, loc := range []*time.Location{time.UTC, time.Local, loaded, tokyo, time.FixedZone("", 20700), time.FixedZone("CET", 3600), time.FixedZone("UTC", 0)} {
			at := noon.In(loc)
			got := through(t, codec, map[string][]*time.Time{"k": {&at}})["k"][0]
			show := func(at time.Time) string { return at.AddDate(0, 4, 0).String() + " " + at.Location().String() }
			if show(*got) != show(at) {
				t.Errorf("%s makes %s of %s", codec.Name(), show(*got), show(at))
			}
		}
		if now := time.Now(); through(t, codec, now) != now.Round(0) {
			t.Errorf("%s changes more of the present than its monotonic reading", codec.Name())
		}
	}
	comesBack(t, Msgpack{}, []any{birthday(noon.In(newYork)), time.Time{}, noon, noon.In(newYork)})
	comesBack(t, JSON{}, []time.Time{noon, noon.In(newYork), noon.In(tokyo)})
	isLost(t, JSON{}, []time.Time{noon.In(time.FixedZone("KST", 9*3600)), noon.In(tokyo)}, "[] comes back in another zone")

	// This is a zone of one rule, that no database has.
	tzif := append([]byte("TZif\x00"), make([]byte, 15+16)...)
	tzif = append(tzif, "\x00\x00\x00\x01\x00\x00\x00\x04\x00\x00\x0e\x10\x00\x00ATL\x00"...)
	atlantis, err := time.LoadLocationFromTZData("Atlantis", tzif)
	if err != nil {
		t.Fatal(err)
	}
	for _, codec := range allCodecs {
		isLost(t, codec, noon.In(atlantis), `"Atlantis"`)
	}
}

func TestAZoneOfAnotherHostIsNeverGuessed(t *testing.T) {
	if at, err := (zone{"Local", "XST", 4321}).place(noon); err != nil || at.Format("15:04 MST") != "13:12 XST" {
		t.Errorf("another host's local time is %v, %v", at, err)
	}
	for _, z := range []zone{{"Atlantis", "ATL", 3600}, {"America/New_York", "EST", 0}} {
		if at, err := z.place(noon); !errors.Is(err, ErrUnmet) {
			t.Errorf("in %v it is %v, %v", z, at, err)
		}
	}
}

func TestWhatAnInterfaceHoldsKeepsItsType(t *testing.T) {
	comesBack(t, Msgpack{}, []any{
		7, int8(1), uint64(math.MaxUint64), float32(1.5), time.Second, named("a"), new(new("a")), (*int)(nil), []string(nil), []any(nil),
		map[string]any(nil), []byte{}, [1]bool{true}, map[int]string{1: "v"}, &Inner{B: "b"}, struct{}{}, map[any]any{1: 1, "1": 2, int8(1): 3},
	})
	isLost(t, JSON{}, map[string]any{"id": 7}, "[] holds a int, which comes back as a float64")

	type stranger struct{ N int }
	c, data := coderOf[any](Msgpack{}), bodyOf[any](t, Msgpack{}, stranger{1})
	id, _ := meet(planOf(reflect.TypeFor[stranger]()))
	metByID.Delete(id)
	idsByPlan.Delete(planOf(reflect.TypeFor[stranger]()))
	if got, err := c.Decode(entryOf(c, Body{Data: data}), true); !errors.Is(err, ErrUnmet) {
		t.Errorf("a process that has not met the type gets %#v, %v", got, err)
	}
}

func TestTwoTypesThatCannotBeToldApartAreNotStored(t *testing.T) {
	type twin struct{ N int }
	first := any(twin{1})
	_, _ = coderOf[any](Msgpack{}).Encode(&first, false)
	{
		type twin struct{ N int }
		isLost[any](t, Msgpack{}, twin{2}, "rename one")
	}
	isLost(t, Msgpack{}, first, "rename one")
}

func TestWhatIsSharedStaysShared(t *testing.T) {
	type cart struct {
		First    *Inner
		Items    []Inner
		Page     []Inner
		Pointers []*Inner
		Selected *Inner
		Any      any
		A, B     map[string]int
		last     *Inner
		Count    *int
	}
	items, one, counts := []Inner{{A: 1}, {A: 2}, {A: 3}}, &Inner{A: 4}, map[string]int{}
	got := comesBack(t, Msgpack{}, cart{&items[1], items, items[1:2], []*Inner{one}, one, one, counts, counts, &items[2], nil})
	got.A["k"] = 1
	for what, holds := range map[string]bool{
		"a pointer before its list": got.First == &got.Items[1], "a part of a list": &got.Page[0] == got.First && cap(got.Page) == 1,
		"a pointer": got.Selected == got.Pointers[0], "one in an interface": got.Any == got.Selected,
		"an unexported one": got.last == &got.Items[2], "a map": got.B["k"] == 1,
	} {
		if !holds {
			t.Errorf("%s is no longer shared", what)
		}
	}
	isLost(t, Msgpack{}, cart{Items: items, Count: &items[0].A}, ".Count shares memory")
	isLost(t, Msgpack{}, cart{Pointers: []*Inner{{}}, last: one}, ".last is an unexported pointer")

	links := make([]loop, 2)
	links[1].Next = &links[0]
	isLost(t, Msgpack{}, links, "[].Next points into a slice that it is part of")

	isLost(t, JSON{}, cart{Items: items, Selected: &items[0]}, ".Selected points to the same place")
	comesBack(t, JSON{}, []*time.Time{&noon, &noon})
}

func TestAMapKeyThatCouldNotBeFoundAgainIsNotStored(t *testing.T) {
	loaded, _ := time.LoadLocation("Asia/Tokyo")
	for _, codec := range allCodecs {
		comesBack(t, codec, map[time.Time]int{noon: 1})
		isLost(t, codec, map[time.Time]int{noon.In(loaded): 1}, "[key]")
		isLost(t, codec, map[time.Time]int{time.Now(): 1}, "[key]")
		isLost(t, codec, map[*int]int{new(1): 1}, "map[*int]int")
		isLost(t, codec, map[float64]int{math.NaN(): 1}, "map[float64]int")
	}
}

func TestNoCodecIsGivenACycleOrAnEndlessValue(t *testing.T) {
	ring, loops, list := &loop{}, map[string]any{}, []any{nil}
	ring.Next, loops["self"], list[0] = ring, loops, list
	nested := func(depth int) (value any) {
		for range depth {
			value = []any{value}
		}
		return value
	}
	for _, codec := range allCodecs {
		isLost(t, codec, ring, "loop.Next is part of a cycle")
		isLost(t, codec, loops, "cycle")
		isLost(t, codec, list, "cycle")
		isLost(t, codec, nested(1001), "deeper than 1000")
		isLost(t, codec, nested(1_000_000), "deeper than 1000")
	}
	comesBack(t, Msgpack{}, nested(1000))
	comesBack(t, JSON{}, nested(1000))
}

func TestAnotherCodecIsHeldToWhatCanBeCompared(t *testing.T) {
	type row struct {
		Tags     []string `json:",omitempty"`
		Password string   `json:"-"`
		Text     string
	}
	isLost(t, JSON{}, row{Tags: []string{}}, "row.Tags comes back changed")
	isLost(t, JSON{}, row{Text: "\xff"}, "row.Text comes back changed")
	isLost(t, JSON{}, make(chan int), "unsupported type")
	isLost(t, gobCodec{}, DayUser{noon, 7}, "DayUser.User comes back changed")
	if got := through(t, JSON{}, row{Password: "pw", Text: "t"}); got.Password != "" || got.Text != "t" {
		t.Errorf("got %+v", got)
	}
}

func TestOnlyAStringThatIsMostOfItsEntryIsBorrowed(t *testing.T) {
	c := coderOf[[]string](Msgpack{})
	e := entryOf(c, Body{Data: bodyOf(t, Msgpack{}, []string{"short", strings.Repeat("x", 5000)})})
	e.Value = e.Value[:len(e.Value):len(e.Value)]
	for _, borrow := range []bool{true, false} {
		value, _ := c.Decode(e, borrow)
		for i, text := range *value.(*[]string) {
			offset := uintptr(unsafe.Pointer(unsafe.StringData(text))) - uintptr(unsafe.Pointer(&e.Value[0]))
			if borrowed := offset < uintptr(len(e.Value)); borrowed != (borrow && i == 1) {
				t.Errorf("with borrow %t, string %d is borrowed: %t", borrow, i, borrowed)
			}
		}
	}
}

func TestACodecThatWrapsTheDefaultOneIsExactAndOpensItsOldBytes(t *testing.T) {
	type wrapper struct{ Msgpack }
	comesBack(t, wrapper{}, struct {
		Private
		Any any
	}{Private{1, "x"}, noon.In(newYork)})

	var got Deeper
	if err := (Msgpack{}).Unmarshal([]byte("\x93\x01\xa1b\xc0"), &got); err != nil || *got.Inner != (Inner{1, "b"}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestDescribeTellsApartWhatADecoderWouldConfuse(t *testing.T) {
	type cents int64
	seen := map[string]any{}
	for _, value := range []any{
		int8(0), int64(0), cents(0), []int8{}, [1]int8{}, [2]int8{}, map[string]int8{}, map[int8]string{}, tree{},
		struct{ A, b int }{}, struct{ A, c int }{}, struct{ A int }{}, struct{ A, B int }{}, struct{ B, A int }{}, struct{ A, B *int }{}, struct{ A struct{ B int } }{},
		struct {
			A int
			B int `msgpack:"-"`
		}{},
	} {
		text := describe(planOf(reflect.TypeOf(value)), false)
		if other, ok := seen[text]; ok {
			t.Errorf("%T and %T are both %s", value, other, text)
		}
		seen[text] = value
	}
}
