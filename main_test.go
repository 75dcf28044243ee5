package straws_test

import (
	"context"
	"os"
	"testing"

	"github.com/drawstraws/straws/internal/servers"
)

var ctx = context.Background()

func TestMain(m *testing.M) {
	servers.Quiet()
	os.Exit(m.Run())
}
