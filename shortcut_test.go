package straws

import (
	"reflect"
	"slices"
	"testing"
)

func TestTheShortcutComparesEveryOption(t *testing.T) {
	var opts Options
	for field, v := range reflect.ValueOf(&opts).Elem().Fields() {
		switch opts = (Options{}); {
		case slices.Contains([]string{"Client", "Tags", "OnStale", "NotFound", "InheritTags", "Codec", "Compress"}, field.Name):
			continue
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		default:
			v.Set(reflect.ValueOf('1').Convert(field.Type))
		}
		if opts.forCopies() == new(Options).forCopies() {
			t.Errorf("%s is not compared", field.Name)
		}
	}
}
