package codec

import (
	"bytes"
	"encoding/gob"
	"encoding/json"
	"math"
	"math/big"
	"reflect"
	"strings"
	"testing"
	"time"
)

// The methods of these types are not the pairs that they seem to be.
type (
	// loneBinary has a pair of text methods, and the MarshalBinary that go-redis asks for.
	loneBinary string
	// loneJSON has a pair of text methods, and renders itself otherwise.
	loneJSON string
	// mixedReceivers has three pairs, but only its MarshalText takes a value.
	mixedReceivers int
	// crossed has the first half of one pair and the second half of another.
	crossed struct {
		Name string
		text string
	}
	// jsonByPointer is written as {} where package json has no pointer to it.
	jsonByPointer struct{ n int8 }
)

func (s loneBinary) MarshalText() ([]byte, error)   { return []byte(s), nil }
func (s *loneBinary) UnmarshalText(b []byte) error  { *s = loneBinary(b); return nil }
func (s loneBinary) MarshalBinary() ([]byte, error) { return json.Marshal(string(s)) }

func (s loneJSON) MarshalText() ([]byte, error)  { return []byte(s), nil }
func (s *loneJSON) UnmarshalText(b []byte) error { *s = loneJSON(b); return nil }
func (s loneJSON) MarshalJSON() ([]byte, error)  { return json.Marshal("<" + string(s) + ">") }

func (n mixedReceivers) MarshalText() ([]byte, error)    { return []byte{'0' + byte(n)}, nil }
func (n *mixedReceivers) UnmarshalText(b []byte) error   { *n = mixedReceivers(b[0] - '0'); return nil }
func (n *mixedReceivers) MarshalBinary() ([]byte, error) { return []byte{byte(*n)}, nil }
func (n *mixedReceivers) UnmarshalBinary(b []byte) error { *n = mixedReceivers(b[0]); return nil }
func (n *mixedReceivers) MarshalJSON() ([]byte, error)   { return []byte{'"', 'a' + byte(*n), '"'}, nil }
func (n *mixedReceivers) UnmarshalJSON(b []byte) error   { *n = mixedReceivers(b[1] - 'a'); return nil }

func (c crossed) MarshalBinary() ([]byte, error) { return []byte(c.Name + "/0x" + c.text), nil }
func (c *crossed) UnmarshalText(b []byte) error {
	c.Name, c.text, _ = strings.Cut(string(b), "/")
	return nil
}

func (j *jsonByPointer) MarshalJSON() ([]byte, error) { return json.Marshal(map[string]int8{"n": j.n}) }
func (j *jsonByPointer) UnmarshalJSON(b []byte) error {
	var fields map[string]int8
	err := json.Unmarshal(b, &fields)
	j.n = fields["n"]
	return err
}

// These have methods from an embedded field.
type (
	DayUser struct {
		time.Time
		User int
	}
	Reply    struct{ DayUser }
	Envelope struct{ Reply }
	Day      struct{ time.Time }
	OwnedDay struct {
		Day
		hidden string
	}
	// WholeDay has marshalers of its own, and only its IsZero is the time's.
	WholeDay struct {
		time.Time
		User int
	}
	wholeDayFields struct {
		At   time.Time
		User int
	}
)

func (d WholeDay) MarshalJSON() ([]byte, error)    { return json.Marshal(wholeDayFields{d.Time, d.User}) }
func (d WholeDay) MarshalBinary() ([]byte, error)  { return d.MarshalJSON() }
func (d *WholeDay) UnmarshalBinary(b []byte) error { return d.UnmarshalJSON(b) }
func (d *WholeDay) UnmarshalJSON(b []byte) error {
	var fields wholeDayFields
	err := json.Unmarshal(b, &fields)
	d.Time, d.User = fields.At, fields.User
	return err
}

// lowered changes its value by its own pair of methods.
type lowered string

func (s *lowered) MarshalText() ([]byte, error) { return []byte(*s), nil }
func (s *lowered) UnmarshalText(b []byte) error { *s = lowered(bytes.ToLower(b)); return nil }

var (
	noon  = time.Date(2031, 3, 1, 12, 0, 0, 0, time.UTC)
	tokyo = time.FixedZone("JST", 9*3600)
)

// losses returns where the msgpack, the zoned and the JSON encoding of v lose data.
func losses[T any](v T) (all [3]string) {
	for i, encode := range []func(any) (Encoding, error){EncodeMsgpack, func(ptr any) (Encoding, error) { return EncodeExact(ptr, true) }, EncodeJSON} {
		enc, err := encode(&v)
		if all[i] = strings.TrimPrefix(enc.Lost, reflect.TypeFor[T]().String()); err != nil {
			all[i] = "refused"
		}
	}
	return all
}

func everywhere(path string) [3]string { return [3]string{path, path, path} }

func TestWhatIsLostIsNamedAndNothingElse(t *testing.T) {
	type place struct {
		At   time.Time
		note string
	}
	type omitted struct {
		Day WholeDay `msgpack:",omitempty" json:",omitzero"`
		Any any
	}
	secret, zoned, whole := Private{hidden: "x"}, noon.In(tokyo), [3]string{}
	for name, test := range map[string][2][3]string{
		"promoted twice":                    {losses(Envelope{Reply{DayUser{noon, 7}}}), everywhere(".Reply.DayUser.User")},
		"promoted, with nothing to lose":    {losses(Reply{DayUser{Time: zoned}}), whole},
		"promoted beside an unexported one": {losses(struct{ OwnedDay }{OwnedDay{Day{noon}, "x"}}), everywhere(".OwnedDay.hidden")},
		"promoted, inside any":              {losses([]any{&Reply{DayUser{noon, 7}}}), everywhere("[].User")},
		"declared beside an embedded one":   {losses(WholeDay{zoned, 7}), whole},
		"a promoted IsZero":                 {losses(omitted{Day: WholeDay{User: 7}}), {2: ".Day"}},
		"a promoted IsZero inside any":      {losses[any](omitted{Day: WholeDay{User: 7}}), {2: ".Day"}},

		"halves of two pairs":           {losses(crossed{"a", "b"}), {".text", ".text", "refused"}},
		"no pointer in a map":           {losses(map[string]jsonByPointer{"a": {1}}), {"refused", "refused", "refused"}},
		"no pointer inside any":         {losses([]any{*big.NewInt(7)}), {2: "[].abs"}},
		"a pointer inside any":          {losses([]any{big.NewInt(7), []big.Int{*big.NewInt(7)}}), whole},
		"what its own pair makes of it": {losses(map[lowered][]lowered{"KEY": {"Value"}}), whole},
		"one number in another form":    {losses([]big.Int{*new(big.Int).Sub(big.NewInt(1), big.NewInt(1))}), whole},

		"under a time in a zone":     {losses(map[time.Time]Private{zoned: secret}), everywhere("[].hidden")},
		"under a time of now":        {losses(map[time.Time]Private{time.Now(): secret}), everywhere("[].hidden")},
		"under a type around a time": {losses(map[Day]Private{{zoned}: secret}), everywhere("[].hidden")},
		"under a pointer":            {losses(map[*int]Private{new(1): {A: 1}, new(1): {A: 2}, new(2): secret}), {"[].hidden", "[].hidden", "refused"}},
		"under equal pointers":       {losses(map[*int]int{new(1): 1, new(1): 2, new(1): 3, new(1): 4}), {2: "refused"}},
		"under NaN":                  {losses(map[float64]Private{math.NaN(): secret}), {"[].hidden", "[].hidden", "refused"}},
		"under any":                  {losses(map[any]Private{1: secret, zoned: {}}), {"[].hidden", "[].hidden", "refused"}},
		"in a key":                   {losses(map[place]int{{zoned, "x"}: 1}), {"[key].note", "[key].note", "refused"}},
		"in a key, by promotion":     {losses(map[Reply]int{{DayUser{noon, 7}}: 1}), everywhere("[key].DayUser.User")},
	} {
		if test[0] != test[1] {
			t.Errorf("%s: the losses are %q, want %q", name, test[0], test[1])
		}
	}
}

func TestAPromotedMethodThatACustomCodecUsesIsFoundOut(t *testing.T) {
	marshal := func(ptr any) ([]byte, error) {
		var buf bytes.Buffer
		err := gob.NewEncoder(&buf).Encode(ptr)
		return buf.Bytes(), err
	}
	for want, ptr := range map[string]any{
		"codec.DayUser.User": &DayUser{noon, 7}, "codec.Reply.DayUser.User": &Reply{DayUser{noon, 7}}, "": &Day{noon},
		"map[time.Time]codec.Private[].hidden": &map[time.Time]Private{noon.In(tokyo): {hidden: "x"}},
	} {
		_, decoded, err := RoundTrip(ptr, marshal, func(data []byte, ptr any) error { return gob.NewDecoder(bytes.NewReader(data)).Decode(ptr) })
		if diff := CompareCustom(ptr, decoded); diff.Changed+diff.Lost != want || err != nil {
			t.Errorf("%T: %+v, %v; want a loss at %q", ptr, diff, err, want)
		}
	}
	// A codec may know neither the type's methods, nor what to do with an interface.
	for _, ptr := range []any{big.NewInt(7), new(any(7))} {
		if diff := CompareCustom(ptr, reflect.New(reflect.TypeOf(ptr).Elem()).Interface()); diff.Changed == "" {
			t.Errorf("a %T came back zero, and that is no loss", ptr)
		}
	}
}

// These are the rows of docs/values.md.
func TestWhatBecomesOfTheTypesInsideAny(t *testing.T) {
	for _, test := range []struct{ put, msgpack, json any }{
		{int8(1), int64(1), 1.0},
		{float32(1.5), float32(1.5), 1.5},
		{time.Second, int64(1e9), 1e9},
		{named("a"), "a", "a"},
		{new(new("a")), "a", "a"},
		{(*int)(nil), nil, nil},
		{[]string(nil), nil, nil},
		{[]string{"a"}, []any{"a"}, []any{"a"}},
		{[1]bool{true}, []any{true}, []any{true}},
		{[]byte{}, []byte{}, ""},
		{[]byte("a"), []byte("a"), "YQ=="},
		{map[named]string{"k": "v"}, map[string]any{"k": "v"}, map[string]any{"k": "v"}},
		{map[int]string{1: "v"}, map[any]any{int64(1): "v"}, map[string]any{"1": "v"}},
		{&Inner{B: "b"}, map[string]any{"A": int64(0), "B": "b"}, map[string]any{"A": 0.0, "B": "b"}},
		{noon.In(tokyo), noon, "2031-03-01T21:00:00+09:00"},
		{struct{ time.Time }{noon}, "2031-03-01T12:00:00Z", "2031-03-01T12:00:00Z"},
	} {
		for name, want := range map[string]any{"msgpack": test.msgpack, "exact": test.msgpack, "json": test.json} {
			if got, enc, err := roundTripBy(name, &test.put); !reflect.DeepEqual(got, &want) || enc.Lost != "" || err != nil {
				t.Errorf("%s makes %#v of %#v, with %v and a loss at %q", name, reflect.ValueOf(got).Elem(), test.put, err, enc.Lost)
			}
		}
	}
}
