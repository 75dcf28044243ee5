package strawshttp

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/drawstraws/straws"
)

// page is a stored response. Its fields are a stored format: after a change,
// releases no longer share their pages.
type page struct {
	// Pass says that the URL's responses are not for sharing, and that there is
	// nothing else here. Requests that find it do not wait for each other.
	Pass bool

	Status int
	Header map[string][]string
	Body   []byte

	// Vary is the request headers that the response depends on, and Variant a hash
	// of their values. Asked has those values, but for credentials.
	Vary    []string
	Variant string
	Asked   map[string][]string

	// InitialAge is how old it was when the handler gave it. Lifetime is how long
	// it is fresh, or zero if it does not say.
	InitialAge, Lifetime int64 // seconds
}

// failedResponse is the error of a load whose handler answered with a 5xx.
type failedResponse struct{ page }

func (f *failedResponse) Error() string {
	return fmt.Sprintf("strawshttp: the handler answered %d", f.Status)
}

// unstored is the headers that concern one connection, or this cache.
var unstored = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Age", "Cache-Tag",
}

// newPage returns the page for a whole response to r.
func newPage(r *http.Request, status int, header http.Header, body []byte, t terms) page {
	p := page{Status: status, Body: body, InitialAge: int64(t.age / time.Second), Lifetime: int64(t.lifetime / time.Second)}
	for _, name := range slices.Concat(unstored, listOf(header, "Connection")) {
		header.Del(name)
	}
	if _, typed := header["Content-Type"]; !typed && len(body) > 0 && header["Content-Encoding"] == nil {
		header.Set("Content-Type", http.DetectContentType(body))
	}
	if _, dated := header["Date"]; !dated {
		header.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	}
	if p.Header = header; status != http.StatusNoContent {
		header.Set("Content-Length", strconv.Itoa(len(body)))
	}
	for _, name := range listOf(header, "Vary") {
		p.Vary = append(p.Vary, http.CanonicalHeaderKey(name))
	}
	if slices.Sort(p.Vary); len(p.Vary) > 0 {
		p.Variant, p.Asked = variantOf(p.Vary, r.Header), map[string][]string{}
	}
	for _, name := range p.Vary {
		if name != "Cookie" && name != "Authorization" {
			p.Asked[name] = r.Header[name]
		}
	}
	return p
}

// listOf returns the items of a header that is a list.
func listOf(header http.Header, name string) (items []string) {
	for item := range strings.SplitSeq(strings.Join(header[name], ","), ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

func variantOf(vary []string, request http.Header) string {
	text := make([]byte, 0, 256)
	for _, name := range vary {
		text = append(text, name...)
		for _, value := range request[name] {
			text = append(append(text, 0), value...)
		}
		text = append(text, '\n')
	}
	sum := sha256.Sum256(text)
	return string(sum[:])
}

func (p *page) suits(r *http.Request) bool {
	return len(p.Vary) == 0 || p.Variant == variantOf(p.Vary, r.Header)
}

// status returns the Cache-Status (RFC 9211) for p. Own says that this request's
// handler made it.
func (p *page) status(report straws.Report, miss string, own bool) string {
	switch {
	case report.Source == straws.FromLoad && own:
		return "straws; fwd=" + miss + "; stored"
	case report.Source == straws.FromLoad:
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

// write sends p, which other requests may be sending too.
func (p *page) write(w http.ResponseWriter, r *http.Request, age time.Duration, cacheStatus string) {
	header := w.Header()
	merge(header, p.Header)
	header["Age"] = []string{strconv.FormatInt(p.InitialAge+int64(age/time.Second), 10)}
	header["Cache-Status"] = append(header["Cache-Status"], cacheStatus)
	if p.Status == http.StatusOK && isConditional(r) {
		modified, _ := http.ParseTime(header.Get("Last-Modified")) // zero if it does not say
		delete(header, "Content-Length")
		http.ServeContent(w, r, "", modified, bytes.NewReader(p.Body))
		return
	}
	if w.WriteHeader(p.Status); r.Method != http.MethodHead {
		_, _ = w.Write(p.Body) // the client has gone
	}
}

// merge adds a handler's headers to those that outer middleware has set.
func merge(to, from map[string][]string) {
	for name, values := range from {
		if outer := to[name]; len(outer) > 0 && (name == "Vary" || name == "Set-Cookie" || name == "Link") {
			values = slices.Concat(outer, values)
		}
		to[name] = slices.Clip(values)
	}
}

// conditions is the request headers that ask for less than the whole response.
var conditions = []string{"If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since", "If-Range", "Range"}

func isConditional(r *http.Request) bool {
	return slices.ContainsFunc(conditions, func(name string) bool { return r.Header[name] != nil })
}
