package straws

import (
	"reflect"
	"slices"
	"testing"

	"github.com/drawstraws/straws/internal/local"
)

func TestTheShortcutComparesEveryOption(t *testing.T) {
	var opts Options
	for field, v := range reflect.ValueOf(&opts).Elem().Fields() {
		switch opts = (Options{}); {
		case slices.Contains([]string{"Client", "Tags", "OnStale", "NotFound", "ShareLocal", "Compress"}, field.Name):
			continue
		case field.Name == "Codec":
			opts.Codec = JSONCodec()
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		default:
			v.Set(reflect.ValueOf('1').Convert(field.Type))
		}
		kept := &local.Copy{Key: "k", Options: new(opts.forCopies())}
		if !opts.made(kept, "k") || new(Options).made(kept, "k") {
			t.Errorf("%s is not compared with itself", field.Name)
		}
	}
}
