package strawshttp_test

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

// Virtual time begins with the year 2000, and a handler takes a second.
func TestHowLongAResponseIsFresh(t *testing.T) {
	const cc, cdn, inAMinute = "Cache-Control", "Cdn-Cache-Control", "Sat, 01 Jan 2000 00:01:01 GMT"
	for want, headers := range map[time.Duration][][]string{
		time.Minute: {
			{cc, "max-age=60"}, {cc, "MAX-AGE=0060"}, {cc, `max-age="60"`}, {cc, `x="max-age=5, no-store", max-age=60`},
			{cc, "max-age=60, max-age=600"}, {cc, "max-age=5", cc, "s-maxage=60"}, {cc, "max-age=60", "Expires", "0"},
			{cc, "max-age=60", "Pragma", "no-cache"}, {cc, "max-age=60, no-store, must-understand"},
			{cc, "max-age=90", "Age", "30"}, {cc, "max-age=90", "Age", "30, 0"}, {cc, "max-age=90", "Age", "30", "Age", "0"},
			{cc, "max-age=60", "Age", "-5"}, {cc, "max-age=60", "Age", "old"}, {cc, "max-age=60", "Age", "7.5"},
			{cc, "max-age=120", "Date", "Fri, 31 Dec 1999 23:59:00 GMT"},
			{"Expires", inAMinute}, {"Expires", strings.ToUpper(inAMinute)}, {"Expires", inAMinute, "Date", "today"},
			{"Expires", "Saturday, 01-Jan-00 00:01:01 GMT"}, {"Expires", "Sat Jan  1 00:01:01 2000"},
			{cdn, "max-age=60"}, {cdn, "max-age=60", cc, "no-store"}, {cdn, "max-age=60", cc, "max-age=600"}, {cdn, "x, max-age=60", "Expires", "0"},
			{cdn, "max-age=600, &", cc, "max-age=60"}, {cdn, `max-age="600"`, cc, "max-age=60"},
		},
		0: {
			nil, {cc, "max-age=-60"}, {cc, "max-age='60'"}, {cc, "max-age =60"}, {cc, "max-age= 60"}, {cc, "max-age=60; private"}, {cc, `x="max-age=60"`},
			{cc, "max-age=60, s-maxage=0"}, {cc, "max-age=60, NO-CACHE"},
			{cc, "max-age=3600", "Age", "7200, 0"}, {cc, "max-age=3600", "Age", "99999999999999999999"},
			{"Expires", "Sat,  01 Jan 2000 00:01:01 GMT"}, {"Expires", "Sat, 01  Jan  2000 00:01:01 GMT"}, {"Expires", "Sat, 01 Jan 2000 1:01:01 GMT"},
			{"Expires", inAMinute, "Expires", inAMinute}, {"Expires", "Sat, 01 Jan 2000 00:01:01 UTC"}, {"Expires", "Sat, 01 Jan 00 00:01:01 GMT"},
			{"Expires", "Sat 01 Jan 2000 00:01:01 GMT"}, {"Expires", "Sat, 01 Jan 2000 00:01:01.5 GMT"}, {"Expires", inAMinute, "Date", inAMinute},
			{cdn, "private", cc, "max-age=60"}, {cdn, "no-store", cc, "max-age=60"}, {cdn, "no-cache", cc, "max-age=60"},
			{cdn, "max-age=0", "Expires", inAMinute}, {cdn, "public", "Expires", inAMinute}, {cdn, "max-age=60", "Age", "60"},
			{cdn, "Private", cc, "max-age=60"}, {cdn, "max-age=60, &", cc, "no-store"},
		},
		24 * time.Hour: {{cc, "max-age=99999999999999999999"}, {"Expires", "Sat, 20 Nov 2286 17:46:40 GMT"}, {cdn, "max-age=99999999999"}},
	} {
		for _, header := range headers {
			servedAfter := func(pause time.Duration) (served bool) {
				onUnmarkedSite(t, briefly, inTurn(answering(200, header...), answering(500)), func(s *site) {
					s.expect("run 1", "/")
					time.Sleep(pause)
					served = s.send(1, http.MethodGet, "/").Code == 200
				})
				return served
			}
			if want > 0 && !servedAfter(want-2*time.Second) || want <= time.Minute && servedAfter(want+time.Second) {
				t.Errorf("%q is not fresh for %v", header, want)
			}
		}
	}
}

func TestADefaultAgeDoesNotShareWhatEitherFieldCallsPrivate(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200, "Cdn-Cache-Control", "stale-if-error=60", "Cache-Control", "private"), func(s *site) {
		s.expect("run 1", "/")
		s.expect("run 2", "/")
	})
}

func TestWhichStatusesAreStored(t *testing.T) {
	for directives, want := range map[string]string{
		"x":                           "[200 204 301 404]",
		"max-age=60":                  "[200 201 204 299 301 302 400 404 499]",
		"max-age=60, must-understand": "[200 201 204 301 302 400 404]",
	} {
		stored := slices.DeleteFunc([]int{200, 201, 204, 206, 299, 301, 302, 304, 400, 403, 404, 429, 499, 500}, func(status int) (ranTwice bool) {
			onSite(t, strawshttp.Config{}, answering(status, "Cache-Control", directives), func(s *site) {
				s.equal("statuses", []int{s.send(0, http.MethodGet, "/").Code, s.send(1, http.MethodGet, "/").Code}, []int{status, status})
				ranTwice = s.runs.Load() == 2
			})
			return ranTwice
		})
		if fmt.Sprint(stored) != want {
			t.Errorf("with %s, %v are stored, want %s", directives, stored, want)
		}
	}
}

func TestHowLongAStalePageIsServed(t *testing.T) {
	for _, test := range []struct {
		directives       string
		served, standsIn time.Duration
	}{
		{"public", time.Minute, time.Hour},
		{"max-age=10", 10 * time.Second, time.Hour},
		{"max-age=10, s-maxage=200", 200 * time.Second, 0},
		{"max-age=10, stale-while-revalidate=20, stale-if-error=7200", 30 * time.Second, 7180 * time.Second},
		{"max-age=10, stale-while-revalidate=20, must-revalidate", 10 * time.Second, 0},
		{"max-age=10, proxy-revalidate", 10 * time.Second, 0},
	} {
		for after, want := range map[time.Duration]string{
			test.served - 2*time.Second: "200 stale: false", test.served + test.standsIn - 2*time.Second: fmt.Sprint("200 stale: ", test.standsIn > 0),
			test.served + test.standsIn + time.Second: "503 stale: false",
		} {
			cfg := strawshttp.Config{Options: straws.Options{MaxAge: time.Minute, StaleIfError: time.Hour}}
			onSite(t, cfg, inTurn(answering(200, "Cache-Control", test.directives), answering(503)), func(s *site) {
				s.expect("run 1", "/")
				time.Sleep(after)
				w := s.send(1, http.MethodGet, "/")
				s.equal(fmt.Sprint(test.directives, " after ", after), fmt.Sprint(w.Code, " stale: ", strings.Contains(w.Header().Get("Cache-Status"), "stale-if-error")), want)
			})
		}
	}
}

func TestHeadersOfOneConnectionAreNotStored(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200, "Connection", "x-hop", "X-Hop", "1", "Keep-Alive", "1", "Proxy-Authenticate", "1", "X-Kept", "1"), func(s *site) {
		s.expect("run 1", "/")
		s.equal("the names", slices.Sorted(maps.Keys(s.expect("run 1", "/").Header())), "[Age Cache-Status Date X-Kept]")
	})
}
