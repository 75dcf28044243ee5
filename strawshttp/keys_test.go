package strawshttp_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/drawstraws/straws/strawshttp"
)

// asRoutersSeeIt is all that a router could go by.
func asRoutersSeeIt(r *http.Request) string {
	u := r.URL
	return fmt.Sprintf("%q %v", []string{r.Host, r.RequestURI, u.Scheme, u.Opaque, u.User.String(), u.Host, u.Path, u.RawPath, u.RawQuery}, r.TLS != nil)
}

func showingItsTarget(w http.ResponseWriter, r *http.Request, _ int64) {
	w.Header().Set("Cache-Control", "public")
	_, _ = io.WriteString(w, asRoutersSeeIt(r))
}

// requestFor returns what net/http makes of a host and a target, or nil if it refuses
// them. On HTTP/2 it checks neither the host, nor the target for spaces.
func requestFor(host, target string) *http.Request {
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return nil
	}
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.Host, r.URL, r.RequestURI = host, u, target
	if u.Host != "" {
		r.Host = u.Host
	}
	return r
}

// oddRequest draws from few parts, so that many requests read alike once they are put together.
func oddRequest(random *rand.Rand) *http.Request {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	host := pick("h", "h", "h", "H", "", "h/a", "h/", "ha", "h?")
	target := pick("", "", "", "", "", "x:", "x:a", "http://h", "https://h", "HTTP://h", "http://u@h")
	for range random.IntN(3) {
		target += pick("/", "/a", "/a", "%2F", "%2f", `"`, "%22", "?", "/? /?", "/?", "*")
	}
	return requestFor(host, target)
}

func TestRequestsShareAPageOnlyIfNoRouterCouldTellThemApart(t *testing.T) {
	each(t, map[string]func(*rand.Rand, *http.Request){
		"as they were sent": func(*rand.Rand, *http.Request) {},
		"with a prefix stripped": func(random *rand.Rand, r *http.Request) {
			if random.IntN(2) == 0 { // the cache is mounted in two places
				return
			}
			r.URL.Path = strings.TrimPrefix(r.URL.Path, "/a")
			r.URL.RawPath = strings.TrimPrefix(r.URL.RawPath, "/a")
		},
		"with the path replaced":     func(_ *rand.Rand, r *http.Request) { r.URL.Path, r.URL.RawPath = "/", "" },
		"with a proxy's scheme, too": func(random *rand.Rand, r *http.Request) { r.URL.Scheme = []string{"", "https"}[random.IntN(2)] },
	}, func(t *testing.T, outer func(*rand.Rand, *http.Request)) {
		onSite(t, strawshttp.Config{}, showingItsTarget, func(s *site) {
			random, kinds := rand.New(rand.NewPCG(1, 2)), map[string]bool{}
			for i := range 10_000 {
				r := oddRequest(random)
				if r == nil {
					continue
				}
				outer(random, r)
				w, want := httptest.NewRecorder(), asRoutersSeeIt(r)
				s.servers[i%len(s.servers)].ServeHTTP(w, r)
				s.equal("the page", w.Body, want)
				kinds[want] = true
			}
			s.equal("runs, where each kind of request needs one", s.runs.Load(), len(kinds))
		})
	})
}

func TestEverySpellingOfAURLIsInvalidatedByAnyOther(t *testing.T) {
	spellings := []string{"/a", "http://example.com/a", "http://EXAMPLE.com/a"}
	onSite(t, strawshttp.Config{}, answering(200, "Cache-Control", "public"), func(s *site) {
		for _, changed := range spellings {
			s.send(1, http.MethodPut, changed)
			before := s.runs.Load()
			for range 2 {
				for _, target := range spellings {
					s.send(0, http.MethodGet, target)
				}
			}
			s.equal("runs after a PUT of "+changed, s.runs.Load()-before, len(spellings))
		}
	})
}
