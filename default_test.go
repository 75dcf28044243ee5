package straws_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/strawshttp"
)

// Other tests make clients, so this one needs a process of its own.
func TestAProgramThatHasMadeNoClientRunsOnMemory(t *testing.T) {
	if os.Getenv("STRAWS_TEST_ALONE") == "" {
		alone := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		alone.Env = append(os.Environ(), "STRAWS_TEST_ALONE=1")
		if output, err := alone.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	_, err := straws.New(straws.Config{})
	rig.FailsWith(t, err, straws.ErrInvalidOptions)
	f := rig.At(t, rig.Miniredis(t))
	local := straws.Options{Local: time.Minute}
	f.Expect("in memory", "k", rig.Returns("in memory"), local)
	f.Expect("in memory", "k", rig.Returns("again"), local)
	f.Holds("in memory", "k", straws.Default())

	f.Client()
	_, err = straws.Cache(ctx, "k", rig.Returns("again"), local)
	rig.FailsWith(t, err, straws.ErrInvalidOptions, "SetDefault")
}

func TestACallWithoutAClientFailsOnceOneIsMadeUnlessItIsTheDefault(t *testing.T) {
	f := rig.At(t, rig.Miniredis(t))
	c := f.Client()
	class, err := straws.NewClass(straws.ClassConfig[int, string]{
		Options: straws.Options{Name: "row", Codec: straws.JSONCodec()},
		Load:    func(context.Context, int) (string, error) { return "v", nil },
	})
	rig.Must(t, err)
	var none straws.Options
	calls := map[string]func() error{
		"Cache": func() error { _, err := straws.Cache(ctx, "k", rig.Returns("v"), none); return err },
		"CacheMany": func() error {
			_, err := straws.CacheMany(ctx, []string{"k"}, new(rig.BatchOrigin).Load, none)
			return err
		},
		"Peek": func() error { _, _, err := straws.Peek[string](ctx, "k", none); return err },
		"Set":  func() error { return straws.Set(ctx, "k", "v", none) },

		"Class.Get":       func() error { _, err := class.Get(ctx, 1); return err },
		"Class.GetMany":   func() error { _, err := class.GetMany(ctx, []int{1}); return err },
		"Class.Peek":      func() error { _, _, err := class.Peek(ctx, 1); return err },
		"Class.Refresh":   func() error { _, err := class.Refresh(ctx, 1); return err },
		"Class.Set":       func() error { return class.Set(ctx, 1, "v") },
		"Class.Delete":    func() error { return class.Delete(ctx, 1) },
		"Class.MarkStale": func() error { return class.MarkStale(ctx, 1) },
	}
	for name, call := range calls {
		t.Run(name, func(t *testing.T) {
			rig.FailsWith(t, call(), straws.ErrInvalidOptions, "Options.Client", "SetDefault")
			straws.SetDefault(c)
			defer straws.SetDefault(nil)
			rig.Must(t, call())
		})
	}
	f.Holds("v", "k", c)

	response := httptest.NewRecorder()
	strawshttp.Middleware(strawshttp.Config{})(http.NotFoundHandler()).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/", nil))
	rig.Equal(t, "the status of a page", response.Code, http.StatusInternalServerError)
}

func TestUnnamedKeepsWhatWasStoredWithoutANamespace(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		before := f.Client(func(cfg *straws.Config) { cfg.Namespace = "" })
		after := f.Client(func(cfg *straws.Config) { cfg.Namespace = straws.Unnamed })
		f.Expect("kept", "k", rig.Returns("kept"), straws.Options{Client: before})
		f.Holds("kept", "k", after)
		rig.Equal(f, "the store key", f.State(after, "k").StoreKey, "straws::e:k")
	})
}
