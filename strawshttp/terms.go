package strawshttp

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pquerna/cachecontrol/cacheobject"

	"github.com/drawstraws/straws"
)

// terms is what the status and headers of a response allow.
type terms struct {
	personal bool // nobody else may see it
	storable bool

	explicit      bool // it has a lifetime of its own
	lifetime, age time.Duration
	// Past its lifetime it may be served this long during a refresh, and this long
	// after a failure. A negative ifError leaves that to the Options.
	whileRevalidating, ifError time.Duration
}

// heuristic is the statuses that may be stored without the response saying so.
var heuristic = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414}

func seconds(delta cacheobject.DeltaSeconds) time.Duration { return time.Duration(delta) * time.Second }

func termsOf(status int, header http.Header, now time.Time) terms {
	cc, err := cacheobject.ParseResponseCacheControl(strings.Join(header["Cache-Control"], ","))
	if err != nil || cc.PrivatePresent || cc.NoStore || len(header["Set-Cookie"]) > 0 || slices.Contains(listOf(header, "Vary"), "*") {
		return terms{personal: true}
	}
	t := terms{explicit: true, whileRevalidating: max(seconds(cc.StaleWhileRevalidate), 0), ifError: seconds(cc.StaleIfError)}
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		date = now
	}
	switch expires, has := header["Expires"]; {
	case cc.SMaxAge >= 0:
		t.lifetime, t.ifError = seconds(cc.SMaxAge), max(t.ifError, 0) // it forbids stale values that it does not name
	case cc.MaxAge >= 0:
		t.lifetime = seconds(cc.MaxAge)
	case has && len(expires) > 0:
		if at, err := http.ParseTime(expires[0]); err == nil { // any other text means that it has expired
			t.lifetime = max(at.Sub(date), 0)
		}
	default:
		t.explicit = false
	}
	if cc.MustRevalidate || cc.ProxyRevalidate {
		t.whileRevalidating, t.ifError = 0, 0
	}
	age, _ := strconv.ParseUint(header.Get("Age"), 10, 31) // zero if it does not say
	t.age = max(time.Duration(age)*time.Second, now.Sub(date).Truncate(time.Second)-time.Second)

	whole := status != http.StatusPartialContent && status != http.StatusNotModified && status < http.StatusInternalServerError
	t.storable = whole && !cc.NoCachePresent && (slices.Contains(heuristic, status) || t.explicit || cc.Public) &&
		(!t.explicit || t.lifetime+t.whileRevalidating > t.age)
	return t
}

// tell passes the terms on to straws, from within a loader.
func (t terms) tell(ctx context.Context) error {
	var err error
	fresh := t.lifetime - t.age
	switch {
	case t.explicit && t.whileRevalidating > 0:
		err = straws.SetAges(ctx, straws.Ages{MinAge: max(fresh, time.Millisecond), MaxAge: max(fresh+t.whileRevalidating, 2*time.Millisecond)})
	case t.explicit:
		err = straws.SetAges(ctx, straws.Ages{MaxAge: max(fresh, time.Millisecond)})
	}
	if t.ifError >= 0 && err == nil {
		err = straws.SetStaleIfError(ctx, max(t.ifError-t.whileRevalidating, 0))
	}
	return err
}

// wishesOf returns what a request's own Cache-Control asks for.
func wishesOf(r *http.Request) (reload, dontStore bool) {
	if r.Header["Cache-Control"] == nil {
		return r.Header.Get("Pragma") == "no-cache", false
	}
	cc, err := cacheobject.ParseRequestCacheControl(strings.Join(r.Header["Cache-Control"], ","))
	if err != nil {
		return false, false
	}
	return cc.NoCache || cc.MaxAge == 0, cc.NoStore
}
