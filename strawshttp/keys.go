package strawshttp

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// shelf is the entries that some requests for one URL share: one for each variant.
type shelf struct {
	key       string // of the URL
	publicKey string // of the URL as clients know it, if that is another

	audience string
	apart    string // what else sets its requests apart: see oddities, restrictionOf and addHiddenHeaders
	heads    bool   // it is for responses to HEAD, which can answer no GET

	id        uint64   // among the unshared
	outerVary []string // the lines of Vary that outer middleware has set for this request
}

// entry returns the key of an entry, and the tags that it needs besides those of the options.
func (s *shelf) entry(name string, number int) (key string, tags []string) {
	ordinary := s.audience == "" && s.apart == "" && !s.heads
	if ordinary && number == 0 {
		return s.key, nil
	}
	key = fmt.Sprintf("%s:%x/%d", name, sha256.Sum256([]byte(s.audience)), number)
	if s.apart != "" {
		key += fmt.Sprintf("/%.16x", sha256.Sum256([]byte(s.apart)))
	}
	if s.heads {
		key += "/HEAD"
	}
	// It cannot be found from the URL alone, so the URL's invalidation needs a tag.
	return key + " " + s.key[len(name)+1:], []string{s.key}
}

// keyOf returns the key of a path and query on the request's own host.
func (x exchange) keyOf(uri string) string {
	scheme := ":http://"
	if x.r.TLS != nil {
		scheme = ":https://"
	}
	return x.Options.Name + scheme + strings.ToLower(x.r.Host) + uri
}

// keys returns shelf.key and shelf.publicKey. Outer middleware may have changed the URL.
// What it has taken out of the query does not count. But if it has changed the path, as
// http.StripPrefix does, the key has both the old and the new.
func (x exchange) keys() (key, publicKey string) {
	uri := x.r.URL.RequestURI()
	if x.r.RequestURI == uri {
		return x.keyOf(uri), ""
	}
	sent := sentURL(x.r)
	if sent.EscapedPath() == x.r.URL.EscapedPath() {
		return x.keyOf(uri), ""
	}
	sentPairs := map[string]bool{}
	for pair := range strings.SplitSeq(sent.RawQuery, "&") {
		sentPairs[pair] = true
	}
	kept := slices.DeleteFunc(strings.Split(x.r.URL.RawQuery, "&"), func(pair string) bool { return !sentPairs[pair] })
	sent.RawQuery = strings.Join(kept, "&")
	publicKey = x.keyOf(sent.RequestURI())
	return publicKey + " " + uri, publicKey
}

// oddities returns all that a router could see of r's target, unless the key of its URL says as much.
// That key is the same for every spelling of a URL, so that an invalidation reaches them all.
func oddities(r *http.Request) string {
	u := r.URL
	plainHost := !strings.Contains(r.Host, "/") && r.Host == strings.ToLower(r.Host)
	sentPlain := r.RequestURI == u.RequestURI() || isPlain(sentURL(r))
	if plainHost && isPlain(u) && sentPlain {
		return ""
	}
	sentPath, _, _ := strings.Cut(r.RequestURI, "?") // what outer middleware took out of the query does not count
	return fmt.Sprintf("%q", []string{r.Host, sentPath, u.Scheme, u.Opaque, u.User.String(), u.Host, u.Path, u.RawPath, u.RawQuery})
}

// isPlain reports whether u is a path and a query that its RequestURI gives as they are, and
// that cannot be taken for another part of a key.
func isPlain(u *url.URL) bool {
	switch {
	case *u != url.URL{Path: u.Path, RawPath: u.RawPath, RawQuery: u.RawQuery, ForceQuery: u.ForceQuery}:
		return false
	case u.RawPath != "" && u.RawPath != u.EscapedPath(): // chi would go by the one, and the key by the other
		return false
	}
	return strings.HasPrefix(u.Path, "/") && !strings.Contains(u.RawQuery, " ")
}

// sentURL returns r's URL as the client sent it.
func sentURL(r *http.Request) *url.URL {
	if sent, err := url.ParseRequestURI(r.RequestURI); err == nil {
		return sent
	}
	return new(*r.URL) // r was not read from a connection
}
