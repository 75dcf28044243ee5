package strawshttp

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/drawstraws/straws"
)

// terms is what the status and headers of a response allow: RFC 9111, sections 3 and 4.2.
type terms struct {
	forbids  reason // why no mark can make it shared
	personal bool   // even its failure says nothing of other requests
	storable bool   // as far as its status goes

	public        bool
	explicit      bool // it has a lifetime of its own
	lifetime, age time.Duration
	longest       time.Duration // that it is served, whatever its lifetime
	// Past its lifetime it may be served this long during a refresh, and this long
	// after a failure. If ifError is unsaid, the Options decide.
	whileRevalidating, ifError time.Duration
}

// freshness is the headers that say whether a response may be reused.
var freshness = []string{"Cache-Control", "Cdn-Cache-Control", "Expires"}

// heuristic is the statuses that may be stored though the handler has given them neither a lifetime nor public.
var heuristic = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414}

func termsOf(status int, header http.Header, now time.Time) terms {
	d, targeted := directivesOf(header)
	understood := http.StatusText(status) != ""
	if why := cmp.Or(personalBy(header), d.personalBy(understood)); why != "" {
		return terms{forbids: why, personal: true}
	}
	t := terms{public: d.public, explicit: true, longest: longest, whileRevalidating: max(d.whileRevalidating, 0), ifError: d.ifError}
	date, dated := parseDate(header.Get("Date"))
	if !dated {
		date = now
	}
	switch expires := header["Expires"]; {
	case d.sMaxAge != unsaid:
		t.lifetime = d.sMaxAge
		t.ifError = max(t.ifError, 0) // it forbids stale values that it does not name
	case d.maxAge != unsaid:
		t.lifetime = d.maxAge
	case len(expires) > 0 && !targeted:
		if at, ok := parseDate(expires[0]); ok && len(expires) == 1 { // anything else means that it has expired
			t.lifetime = min(max(at.Sub(date), 0), longest)
		}
	default:
		t.explicit = false
	}
	if d.mustRevalidate {
		t.whileRevalidating = 0
		t.ifError = 0
	}
	t.age = max(ageOf(header), now.Sub(date).Truncate(time.Second)-time.Second)

	whole := status >= http.StatusOK && status != http.StatusPartialContent && status != http.StatusNotModified
	allowed := slices.Contains(heuristic, status) || t.explicit || d.public
	intelligible := understood || !d.mustUnderstand
	t.storable = whole && allowed && intelligible
	// HTTP would let these be stored and confirmed. But a handler may confirm one user's page for another.
	switch {
	case d.noCache:
		t.forbids = noCache
	case t.explicit && t.lifetime+t.whileRevalidating <= t.age:
		t.forbids = bornStale
	}
	return t
}

// ageOf goes by the first item of Age, and is zero if that is invalid.
func ageOf(header http.Header) time.Duration {
	for first := range items(header["Age"]) {
		if age, ok := parseSeconds(first); ok {
			return age
		}
		break
	}
	return 0
}

// tell passes the terms on to straws, from within a loader.
func (t terms) tell(ctx context.Context) error {
	var err error
	switch fresh := min(t.lifetime-t.age, t.longest); {
	case t.explicit && t.whileRevalidating > 0:
		err = straws.SetAges(ctx, straws.Ages{MinAge: max(fresh, time.Millisecond), MaxAge: max(fresh+t.whileRevalidating, 2*time.Millisecond)})
	case t.explicit:
		err = straws.SetAges(ctx, straws.Ages{MaxAge: max(fresh, time.Millisecond)})
	}
	if t.ifError != unsaid && err == nil {
		err = straws.SetStaleIfError(ctx, max(t.ifError-t.whileRevalidating, 0))
	}
	return err
}
