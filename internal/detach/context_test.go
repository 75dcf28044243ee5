package detach

import (
	"context"
	"fmt"
	"testing"
	"time"
)

// fakeGin has what this package uses of a *gin.Context. The module thirdparty
// tests the real one.
type fakeGin struct {
	context.Context
	user string
}

type key string

func (g *fakeGin) Copy() *fakeGin { return new(*g) }

func (g *fakeGin) Value(k any) any {
	return map[any]any{ginKey: g, key("user"): g.user}[k]
}

type wrapper struct {
	context.Context
	own string
}

func (w wrapper) Value(k any) any {
	if k == key("own") {
		return w.own
	}
	return w.Context.Value(k)
}

func TestValuesAboveAndInAPooledContextSurviveItsReuse(t *testing.T) {
	g := &fakeGin{context.Background(), "A"}
	timed, cancel := context.WithTimeout(context.WithValue(g, key("inner"), 1), time.Hour)
	defer cancel()
	ctx := Context(context.WithValue(&wrapper{wrapper{context.WithoutCancel(timed), "hidden"}, "own"}, key("gin"), g))
	g.user = "B"
	if got := fmt.Sprint(ctx.Value(key("user")), ctx.Value(key("inner")), ctx.Value(key("own")), ctx.Value(key("gin")).(*fakeGin).user); got != "A1ownA" {
		t.Errorf("the values are %s", got)
	}
	if plain := context.WithValue(wrapper{t.Context(), ""}, key("k"), new(1)); Context(plain) != plain {
		t.Error("a context with nothing pooled was made again")
	}
}
