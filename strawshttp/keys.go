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

	audience   string
	outerTerms string // see restrictionOf and hiddenTerms
	heads      bool   // it is for responses to HEAD, which can answer no GET
}

// entry returns the key of an entry, and the tags that it needs besides those of the options.
func (s *shelf) entry(name string, number int) (key string, tags []string) {
	if s.audience == "" && s.outerTerms == "" && !s.heads && number == 0 {
		return s.key, nil
	}
	key = fmt.Sprintf("%s:%x/%d", name, sha256.Sum256([]byte(s.audience)), number)
	if s.outerTerms != "" {
		key += fmt.Sprintf("/%.16x", sha256.Sum256([]byte(s.outerTerms)))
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

// sentURL returns r's URL as the client sent it.
func sentURL(r *http.Request) *url.URL {
	if sent, err := url.ParseRequestURI(r.RequestURI); err == nil {
		return sent
	}
	return new(*r.URL) // r was not read from a connection
}
