package detach

import (
	"fmt"
	"testing"
	"unsafe"
)

func TestCopiesOutliveTheBufferAndWhatIsSharedIsLeftAlone(t *testing.T) {
	type (
		name  string
		inner struct{ text any }
		key   struct {
			Name   name
			pair   [2]string
			nested any
			shared *string
		}
	)
	buffer := []byte("old")
	text := unsafe.String(&buffer[0], len(buffer))
	original := key{name(text), [2]string{"", text}, inner{text}, &text}
	clone, list := original, Strings([]string{text})
	if !Within(&clone) || clone != original || Within(new(any([2]int{}))) {
		t.Fatal("the copy is not equal, or strings are reported where there are none")
	}
	copy(buffer, "new")
	if got := fmt.Sprint(list, clone.Name, clone.pair, clone.nested, original.nested, *clone.shared); got != "[old]old[ old] {old} {new}new" {
		t.Errorf("got %s", got)
	}
}
