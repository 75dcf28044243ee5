package codec

import (
	"encoding"
	"reflect"
	"testing"
	"time"
)

// The compiler inlines these methods into their wrappers.
type (
	byValue         struct{ text []byte }
	embedsByPointer struct{ text []byte }
	empty           struct{}
)

func (v byValue) MarshalText() ([]byte, error)          { return v.text, nil }
func (p *embedsByPointer) MarshalText() ([]byte, error) { return p.text, nil }
func (empty) MarshalText() ([]byte, error)              { return nil, nil }

type (
	dayUser struct {
		time.Time
		User int
	}
	own struct {
		*embedsByPointer
		User int
	}
	ownByPointer[T any] struct {
		byValue
		User T
	}
	generic[T any] struct {
		*embedsByPointer
		User T
	}
	ring struct {
		*ring
		empty
	}
)

func (o own) MarshalText() ([]byte, error)              { return o.embedsByPointer.MarshalText() }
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
			embedsByPointer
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
			*embedsByPointer
			_    int
			Mark struct{}
		}
		named struct {
			At   time.Time
			User int
		}
		ambiguous struct {
			byValue
			embedsByPointer
		}
	)
	for want, values := range map[bool][]any{
		true:  {dayUser{}, &dayUser{}, wrapped{}, deep{}, pointer{user: 1}, addressed{}, abstract{}, nothing{}, generic[int]{}, ring{ring: nil}, struct{ dayUser }{}},
		false: {0, time.Time{}, struct{ time.Time }{}, own{}, struct{ *own }{}, ownByPointer[string]{}, padded{}, named{}, ambiguous{byValue{}, embedsByPointer{}}},
	} {
		for _, v := range values {
			if got := MethodHides(reflect.TypeOf(v), "MarshalText"); got != want {
				t.Errorf("Hides(%T) = %t", v, got)
			}
		}
	}
}
