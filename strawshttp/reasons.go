package strawshttp

import (
	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/meter"
)

// reason is why a response is not stored, as the detail of its Cache-Status gives it. The empty one is none.
type reason string

const (
	unmarked  reason = "unmarked"
	notPublic reason = "vary-needs-public"

	private     reason = "private"
	noStore     reason = "no-store"
	noCache     reason = "no-cache"
	bornStale   reason = "stale"
	setsACookie reason = "set-cookie"
	variesByAll reason = "vary-star"
	dontStore   reason = "dont-store"
	credentials reason = "credentials"

	badRequest reason = "request"
	badStatus  reason = "status"
	aStream    reason = "stream"
	tooLarge   reason = "too-large"
	tooSlow    reason = "too-slow"
	incomplete reason = "incomplete"
)

// detail returns the end of a Cache-Status.
func (why reason) detail() string {
	if why == "" {
		return ""
	}
	return "; detail=" + string(why)
}

// count adds a response that is not stored to the stats.
func (x exchange) count(why reason) {
	topic := meter.PageUnfit
	switch why {
	case "":
		return
	case unmarked, notPublic:
		topic = meter.PageUnmarked
	case private, noStore, noCache, bornStale, setsACookie, variesByAll, dontStore, credentials:
		topic = meter.PagePrivate
	}
	(*engine.Engine)(x.client()).Monitor().Of(x.Options.Name).Count(x.r.Context(), topic)
}
