package codec

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/big"
	"net"
	"net/url"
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

// secret keeps itself out of logs, and sealed has only half a marshaler.
type (
	secret string
	sealed struct{ n int }
)

func (secret) MarshalText() ([]byte, error)       { return []byte("[redacted]"), nil }
func (s *secret) UnmarshalText(text []byte) error { *s = secret(text); return nil }
func (sealed) MarshalText() ([]byte, error)       { return []byte("sealed"), nil }

// nullString does not tell an empty string from none, and refuses one letter.
type nullString struct {
	String string
	Valid  bool
}

func (s nullString) MarshalText() ([]byte, error) { return []byte(s.String), nil }
func (s *nullString) UnmarshalText(text []byte) error {
	*s = nullString{string(text), len(text) > 0}
	if len(text) == 1 {
		return errors.New("too short")
	}
	return nil
}

// viaJSON is what go-redis asks its users to write.
type viaJSON struct {
	At       []time.Time
	Password string `json:"-"`
}

type viaJSONFields viaJSON

func (v viaJSON) MarshalBinary() ([]byte, error)  { return json.Marshal(viaJSONFields(v)) }
func (v *viaJSON) UnmarshalBinary(b []byte) error { return json.Unmarshal(b, (*viaJSONFields)(v)) }

// boxed shows its value only through JSON, as optional values and JSON columns do.
type boxed[T any] struct{ value T }

func (b boxed[T]) MarshalJSON() ([]byte, error)     { return json.Marshal(b.value) }
func (b *boxed[T]) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &b.value) }

func TestAMarshalerChangesNothingThatItEncloses(t *testing.T) {
	type login struct {
		Roles    []string `json:",omitempty"`
		Password string   `msgpack:"-"`
		PIN      string   `msgpack:"-" json:"-"`
	}
	comesBack(t, Msgpack{}, boxed[login]{login{Roles: []string{}}})
	secrets := boxed[login]{login{Roles: []string{"admin"}, Password: "SECRET", PIN: "SECRET"}}
	if data := bodyOf(t, Msgpack{}, secrets); bytes.Contains(data, []byte("SECRET")) {
		t.Errorf("a field that is left out is in %q", data)
	}
	if got := through(t, Msgpack{}, secrets).value; got.Password+got.PIN != "" || len(got.Roles) != 1 {
		t.Errorf("got %+v", got)
	}
}

// ordinal is stored by its name, whatever its number.
type ordinal int

func (o ordinal) MarshalText() ([]byte, error) { return []byte([]string{"none", "first"}[o]), nil }
func (o *ordinal) UnmarshalText(text []byte) error {
	*o = map[string]ordinal{"first": 1}[string(text)]
	return nil
}

// hidingDay declares a marshaler beside that of its embedded field.
type hidingDay struct {
	Day
	Note string
}

func (hidingDay) MarshalText() ([]byte, error) { return noon.MarshalText() }

func TestATypesOwnMarshalerIsUsedAndChecked(t *testing.T) {
	digits, _ := new(big.Float).SetPrec(200).SetString("0.1234567890123456789012345678901234567890")
	zoned := noon.In(newYork)
	comesBack(t, Msgpack{}, digits)
	comesBack(t, Msgpack{}, map[string]jsonByPointer{"a": {1}})
	comesBack(t, Msgpack{}, []any{loneBinary("a"), loneJSON("b"), mixedReceivers(1), crossed{"a", "b"}, textOnly(3)})
	comesBack(t, Msgpack{}, Envelope{Reply{DayUser{zoned, 7}}})
	comesBack(t, Msgpack{}, struct{ OwnedDay }{OwnedDay{Day{zoned}, "x"}})
	comesBack(t, Msgpack{}, []WholeDay{{zoned, 7}, {noon.In(tokyo), 8}})
	comesBack(t, Msgpack{}, viaJSON{At: []time.Time{zoned, noon.Add(1).Local()}})
	comesBack(t, Msgpack{}, []nullString{{"text", true}, {"", true}, {}})
	comesBack(t, Msgpack{}, struct{ Unset secret }{})
	comesBack(t, Msgpack{}, []net.IP{{192, 0, 2, 1}, net.ParseIP("192.0.2.1")})
	comesBack(t, Msgpack{}, url.URL{Host: "shop.test", Path: "no slash", User: url.UserPassword("ann", "pw")})
	if data := bodyOf(t, Msgpack{}, ordinal(1)); !bytes.Contains(data, []byte("first")) {
		t.Errorf("an ordinal is stored as %q", data)
	}
	if zero := new(big.Int).Sub(big.NewInt(1), big.NewInt(1)); through(t, Msgpack{}, zero).Sign() != 0 {
		t.Error("a zero with room for digits has changed")
	}

	isLost(t, Msgpack{}, struct{ Keys []secret }{[]secret{"key"}}, ".Keys[] comes back changed from the MarshalText of codec.secret")
	isLost(t, Msgpack{}, map[lowered]int{"KEY": 1}, "[key] comes back changed")
	isLost(t, Msgpack{}, viaJSON{Password: "pw"}, ".Password comes back changed from the MarshalBinary")
	isLost(t, Msgpack{}, hidingDay{Day{noon}, "note"}, ".Note comes back changed")
	isLost(t, Msgpack{}, struct{ S sealed }{sealed{1}}, ".S does not get through", "TextUnmarshaler")
	isLost(t, Msgpack{}, struct{ S nullString }{nullString{"a", true}}, ".S does not get through", "too short")
	isLost(t, Msgpack{}, ordinal(2), "panicked")
}
