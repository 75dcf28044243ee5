package straws_test

import (
	"context"
	"os"
	"testing"

	"github.com/drawstraws/straws/internal/redistest"
)

var ctx = context.Background()

func TestMain(m *testing.M) {
	redistest.Quiet()
	os.Exit(m.Run())
}
