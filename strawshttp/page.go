package strawshttp

import (
	"bytes"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/detach"
)

// page is a stored response. Its fields are a stored format: after a change, even of
// a name, releases no longer share their pages.
type page struct {
	// Pass says that it is a note, and is never served, whatever else it has. The URL's
	// responses are not for sharing, so its requests do not wait for each other.
	Pass bool

	Status int
	Header map[string][]string // what the handler changed of the header that outer middleware gave it
	Body   []byte

	// Vary is the request headers that the response depends on, and Variant a hash of their values.
	Vary    []string
	Variant string
	// Asked has the flags as its keys, and in a note the reason. Any other key means nothing.
	Asked map[string][]string

	// InitialAge is how old it was when the handler gave it. Lifetime is how long
	// it is fresh, or zero if it does not say.
	InitialAge, Lifetime int64 // seconds
}

// Equal is what an audit goes by. Headers such as Date differ from one response to the
// next, and a page that says Pass is never served.
func (p *page) Equal(other *page) bool {
	if p.Pass || other.Pass {
		return true
	}
	return p.Status == other.Status && bytes.Equal(p.Body, other.Body) &&
		slices.Equal(p.Header["Location"], other.Header["Location"])
}

// withheld is the Status of a page that tells waiting requests to try again. It is never stored.
const withheld = -1

// These flags say how to make the handler's calls again. A header's name follows the first three.
// Without one, a header replaces that of outer middleware, unless it is among the additive.
const (
	adds, sets, deletes = "adds ", "sets ", "deletes "
	explicitStatus      = "explicit status"
)

const (
	// wasMarked is the flag of a page that was stored because it was marked, which its own header need not show.
	wasMarked = "marked"
	// because is the key of a note's reason.
	because = "because"
)

func noteOf(why reason) *page {
	return &page{Pass: true, Asked: map[string][]string{because: {string(why)}}}
}

// reason returns why a note was left. One that does not say is taken to be for a private response.
func (p *page) reason() reason {
	if said := p.Asked[because]; len(said) > 0 {
		return reason(said[0])
	}
	return private
}

func additive(name string) bool { return name == "Vary" || name == "Link" }

func (p *page) has(flag, name string) bool {
	_, ok := p.Asked[flag+name]
	return ok
}

// unstored is the headers that concern one connection, or this cache.
var unstored = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization", "Age", "Cache-Tag",
}

// page returns what rec has. Late is the header after outer middleware has seen the response begin.
func (rec *recorder) page(t terms, late http.Header) *page {
	p := &page{
		Status: rec.status, Header: map[string][]string{}, Body: rec.body, Asked: map[string][]string{wasMarked: nil},
		InitialAge: int64(t.age / time.Second), Lifetime: int64(t.lifetime / time.Second),
	}
	if rec.explicit {
		p.Asked[explicitStatus] = nil
	}
	sent := canonical(rec.sent)
	omitted := slices.Concat(unstored, namesIn(sent["Connection"]))
	for _, name := range slices.Concat(slices.Collect(maps.Keys(sent)), slices.Collect(maps.Keys(rec.outer.values))) {
		if values, present := sent[name]; !slices.Contains(omitted, name) && (!present || rec.outer.changed(name, values)) {
			p.keep(strings.Clone(name), rec.outer.values[name], values, present)
		}
	}
	if _, dated := sent["Date"]; !dated {
		p.Header["Date"] = []string{time.Now().UTC().Format(http.TimeFormat)}
	}

	p.Vary = namesIn(p.Header["Vary"])
	for _, outer := range []http.Header{rec.outer.values, late} {
		p.Vary = slices.AppendSeq(p.Vary, p.outerVary(outer))
	}
	slices.Sort(p.Vary)
	p.Vary = detach.Strings(slices.Compact(p.Vary))
	if len(p.Vary) > 0 {
		p.Variant = variantOf(p.Vary, rec.r.Header, asSent)
	}
	return p
}

// failure returns what the requests that waited may know of rec's 5xx. Its body and
// other headers may be about its own user, whatever it was marked with before it failed.
func (rec *recorder) failure() *page {
	whole := rec.page(terms{}, nil)
	return &page{
		Status: whole.Status, Header: map[string][]string{"Retry-After": whole.Header["Retry-After"]},
		Vary: whole.Vary, Variant: whole.Variant,
	}
}

// keep records that the handler has changed a header from outer to values.
func (p *page) keep(name string, outer, values []string, present bool) {
	extended := len(outer) > 0 && len(values) > len(outer) && slices.Equal(values[:len(outer)], outer)
	switch {
	case !present:
		p.Asked[deletes+name] = nil
	case extended:
		values = values[len(outer):]
		p.Asked[adds+name] = nil
	case len(outer) > 0 && additive(name):
		p.Asked[sets+name] = nil
	}
	p.Header[name] = detach.Strings(slices.Clone(values))
}

// addsTo reports whether the page's values of a header go after those of outer middleware.
func (p *page) addsTo(name string) bool {
	return p.has(adds, name) || additive(name) && !p.has(sets, name)
}

// apply does to a header what the handler did.
func (p *page) apply(header http.Header) {
	for name, values := range p.Header {
		switch outer := header[name]; {
		case len(values) == 0 && p.has(deletes, name):
			delete(header, name)
		case len(outer) > 0 && p.addsTo(name):
			header[name] = slices.Concat(outer, values)
		default:
			header[name] = slices.Clone(values) // outer middleware may change them in place
		}
	}
}

// cacheStatus returns the Cache-Status (RFC 9211) of p, for a request that has not made it.
func (p *page) cacheStatus(report straws.Report, miss string) string {
	if report.Source == straws.FromLoad {
		return "straws; fwd=" + miss + "; collapsed"
	}
	status := "straws; hit"
	if p.Lifetime > 0 {
		status += "; ttl=" + strconv.FormatInt(p.Lifetime-p.InitialAge-int64(report.Age/time.Second), 10)
	}
	if report.Source == straws.FromStale {
		status += "; detail=stale-if-error"
	}
	return status
}
