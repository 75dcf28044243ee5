package strawshttp_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

// echoing answers with the lines of one request header, and varies by that.
func echoing(name string) handler {
	return func(w http.ResponseWriter, r *http.Request, _ int64) {
		w.Header().Set("Vary", strings.ToLower(name))
		_, _ = io.WriteString(w, strings.Join(r.Header[name], "|"))
	}
}

func TestVariantsAreKeptApartAndBounded(t *testing.T) {
	onSite(t, strawshttp.Config{MaxVariants: 3, Options: straws.Options{MaxAge: 100 * time.Second}}, echoing("Accept-Language"), func(s *site) {
		visit := func(languages ...string) (runs int64) {
			before := s.runs.Load()
			for _, language := range languages {
				s.expect(language, "/", "Accept-Language", language)
			}
			return s.runs.Load() - before
		}
		s.equal("runs", []int64{visit("en", "de", "fr"), visit("fr", "de", "en"), visit("it", "it", "es")}, "[3 0 3]")
		time.Sleep(90 * time.Second)
		s.equal("runs when they are due", []int64{visit("it"), visit("fr", "de", "en"), visit("fr", "de", "en")}, "[1 3 0]")
		s.send(1, http.MethodPut, "/")
		s.equal("runs after a PUT", visit("fr", "de", "en"), 3)
	})
}

func TestAnExpiredVariantMakesWayOnlyIfThereIsNoRoom(t *testing.T) {
	for maxVariants, want := range map[int]string{1: "Bad Gateway\n", 2: "en"} {
		cfg, page := lenient, echoing("Accept-Language")
		cfg.MaxVariants = maxVariants
		down := func(w http.ResponseWriter, _ *http.Request, _ int64) {
			http.Error(w, "Bad Gateway", http.StatusBadGateway)
		}
		onSite(t, cfg, inTurn(page, page, down), func(s *site) {
			s.expect("en", "/", "Accept-Language", "en")
			time.Sleep(2 * time.Minute)
			s.expect("de", "/", "Accept-Language", "de")
			s.expect("de", "/", "Accept-Language", "de")
			s.expect(want, "/", "Accept-Language", "en")
		})
	}
}

func TestAnOldPageStandsInOnlyForItsOwnVariant(t *testing.T) {
	cfg := lenient
	cfg.MaxVariants = 1
	onSite(t, cfg, inTurn(echoing("Accept-Language"), answering(502)), func(s *site) {
		s.expect("en", "/", "Accept-Language", "en")
		time.Sleep(2 * time.Minute)
		for range 5 {
			s.equal("status", s.send(0, http.MethodGet, "/", "Accept-Language", "de").Code, 502)
		}
	})
}

func TestWhichSpellingsShareAVariant(t *testing.T) {
	for _, test := range []struct {
		name, first, second string // lines are parted by |
		shared              bool
	}{
		{"X-List", "1, 2", "1|2", true},
		{"X-List", "1,2", " 1 ,  2", true},
		{"Accept-Encoding", "gzip, br", "GZIP,br", true},
		{"Accept-Language", "en-GB,de;q=0.5", "EN-gb , de ; q=0.5", true},
		{"X-List", "1|2", "1, 2", false}, // the handler may have read one line only
		{"X-List", "1, 2", "2, 1", false},
		{"X-List", "a", "A", false},
		{"X-List", `"1,2"`, `"1, 2"`, false},
		{"Accept-Language", "en, de", "de, en", false},
		{"Cookie", "a=1,2", "a=1, 2", false},
	} {
		onSite(t, strawshttp.Config{Credentials: everyone}, echoing(test.name), func(s *site) {
			ask := func(lines string) (header []string) {
				for line := range strings.SplitSeq(lines, "|") {
					header = append(header, test.name, line)
				}
				return header
			}
			s.expect(test.first, "/", ask(test.first)...)
			s.expect(map[bool]string{true: test.first, false: test.second}[test.shared], "/", ask(test.second)...)
			s.expect("", "/")
		})
	}
}

func TestACrowdOfVariantsOnAColdPageEachGetTheirOwn(t *testing.T) {
	slow := func(w http.ResponseWriter, r *http.Request, run int64) {
		time.Sleep(time.Second)
		echoing("X-Who")(w, r, run)
	}
	onSite(t, strawshttp.Config{}, slow, func(s *site) {
		var requests sync.WaitGroup
		for i := range 90 {
			requests.Go(func() {
				if who := fmt.Sprint(i % 3); s.send(i, http.MethodGet, "/", "X-Who", who).Body.String() != who {
					t.Errorf("%s got another's page", who)
				}
			})
		}
		requests.Wait()
		s.equal("runs", s.runs.Load(), 3)
	})
}

func TestAVariantThatTakesAnothersPlaceIsNotAskedAboutThat(t *testing.T) {
	oneETag := func(w http.ResponseWriter, r *http.Request, run int64) {
		file(`"1"`, r.Header.Get("X-Who"), "Vary", "X-Who")(w, r, run)
	}
	onSite(t, strawshttp.Config{MaxVariants: 1}, oneETag, func(s *site) {
		s.expect("a", "/", "X-Who", "a")
		time.Sleep(6 * time.Minute)
		s.expect("b", "/", "X-Who", "b")
	})
}
