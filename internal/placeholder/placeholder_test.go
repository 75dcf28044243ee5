package placeholder

import (
	"fmt"
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/linktest"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/transcript"
)

func TestTranscripts(t *testing.T) {
	transcript.Check(t, "testdata", func(t *testing.T, text string) string {
		store := linktest.New()
		port := store.Port(t)
		var watch Watch
		var ofTheLoad uint64
		watch.Add(port.Keys, "k", []string{"t"})
		return transcript.Play(text, func(line string) []string {
			switch line {
			case "a load begins":
				ofTheLoad = watch.Leave(t.Context(), port, &rules.Settings{Lease: time.Second})[0]
				return []string{fmt.Sprint("it has a digest: ", ofTheLoad != 0)}
			case "a call begins":
				digest := watch.Read(t.Context(), port)[0]
				return []string{fmt.Sprint("it may join the load: ", digest != 0 && digest == ofTheLoad)}
			}
			store.Set(map[string]string{
				"another process deletes the key": port.Keys.Entry("k"), "another process deletes the tag": port.Keys.Tag("t"),
				"another process resets the namespace": port.Keys.Generation,
			}[line], nil)
			return nil
		})
	})
}
