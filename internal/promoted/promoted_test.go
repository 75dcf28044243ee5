package promoted

import (
	"encoding"
	"reflect"
	"testing"
	"time"
)

// The compiler inlines these methods into their wrappers.
type (
	byValue   struct{ text []byte }
	byPointer struct{ text []byte }
	empty     struct{}
)

func (v byValue) MarshalText() ([]byte, error)    { return v.text, nil }
func (p *byPointer) MarshalText() ([]byte, error) { return p.text, nil }
func (empty) MarshalText() ([]byte, error)        { return nil, nil }

type (
	dayUser struct {
		time.Time
		User int
	}
	own struct {
		*byPointer
		User int
	}
	ownByPointer[T any] struct {
		byValue
		User T
	}
	generic[T any] struct {
		*byPointer
		User T
	}
	ring struct {
		*ring
		empty
	}
)

func (o own) MarshalText() ([]byte, error)              { return o.byPointer.MarshalText() }
func (o *ownByPointer[T]) MarshalText() ([]byte, error) { return o.byValue.MarshalText() }

func TestAMethodHidesTheFieldsBesideTheOneThatItComesFrom(t *testing.T) {
	type (
		wrapped struct{ dayUser }
		deep    struct{ *wrapped }
		pointer struct {
			*byValue
			user int
		}
		addressed struct {
			byPointer
			User int
		}
		abstract struct {
			encoding.TextMarshaler
			User int
		}
		nothing struct {
			empty
			User int
		}
		padded struct {
			*byPointer
			_    int
			Mark struct{}
		}
		named struct {
			At   time.Time
			User int
		}
		ambiguous struct {
			byValue
			byPointer
		}
	)
	for want, values := range map[bool][]any{
		true:  {dayUser{}, &dayUser{}, wrapped{}, deep{}, pointer{user: 1}, addressed{}, abstract{}, nothing{}, generic[int]{}, ring{ring: nil}, struct{ dayUser }{}},
		false: {0, time.Time{}, struct{ time.Time }{}, own{}, struct{ *own }{}, ownByPointer[string]{}, padded{}, named{}, ambiguous{byValue{}, byPointer{}}},
	} {
		for _, v := range values {
			if got := Hides(reflect.TypeOf(v), "MarshalText"); got != want {
				t.Errorf("Hides(%T) = %t", v, got)
			}
		}
	}
}
