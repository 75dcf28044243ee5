package servers_test

import (
	"context"
	"fmt"
	"os"
	"testing"

	"github.com/drawstraws/straws/internal/servers"
)

var ctx = context.Background()

func TestMain(m *testing.M) {
	servers.Quiet()
	if addr := os.Getenv(holderVariable); addr != "" {
		runHolder(addr)
	} else if addr := os.Getenv(readerVariable); addr != "" {
		runReader(addr)
	} else if servers.RunsSlowTests() {
		os.Exit(m.Run())
	} else {
		fmt.Println("set STRAWS_SLOW=1 to run these tests")
	}
}
