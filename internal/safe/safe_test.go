package safe

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"testing"
)

func TestAnErrorWhoseMethodsPanicIsReplaced(t *testing.T) {
	if got := Error("it", fmt.Errorf("wrapped: %w", (*fs.PathError)(nil))); !strings.Contains(got.Error(), "whose methods panic") {
		t.Errorf("got %v", got)
	}
	if got := Error("it", io.EOF); !errors.Is(got, io.EOF) || Error("it", nil) != nil {
		t.Errorf("a sound error became %v", got)
	}
}
