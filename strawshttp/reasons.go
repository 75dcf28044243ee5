package strawshttp

import (
	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/inline"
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
	kind := straws.EventPageUnfit
	switch why {
	case "":
		return
	case unmarked, notPublic:
		kind = straws.EventPageUnmarked
	case private, noStore, noCache, bornStale, setsACookie, variesByAll, dontStore, credentials:
		kind = straws.EventPagePrivate
	}
	inline.Count(x.r.Context(), x.client(), x.Options.Name, uint8(kind))
}
