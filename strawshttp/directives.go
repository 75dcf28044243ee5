package strawshttp

import (
	"net/http"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// unsaid stands for a time that is not given.
const unsaid time.Duration = -1

// directives is a Cache-Control, or a CDN-Cache-Control. A list of fields after
// private or no-cache is not taken to narrow them.
type directives struct {
	public, private, noCache, noStore bool
	mustRevalidate, mustUnderstand    bool
	garbled                           bool // it may have meant private

	maxAge, sMaxAge, whileRevalidating, ifError time.Duration
}

func noDirectives() directives {
	return directives{maxAge: unsaid, sMaxAge: unsaid, whileRevalidating: unsaid, ifError: unsaid}
}

// personalBy returns why the directives keep a response from everyone else. Understood says that its status is a known one.
func (d *directives) personalBy(understood bool) reason {
	switch {
	case d.private, d.garbled:
		return private
	case d.noStore && (!d.mustUnderstand || !understood):
		return noStore
	}
	return ""
}

// field returns where a directive goes: to a flag, to a time, or nowhere.
func (d *directives) field(name string) (*bool, *time.Duration) {
	switch name {
	case "public":
		return &d.public, nil
	case "private":
		return &d.private, nil
	case "no-cache":
		return &d.noCache, nil
	case "no-store":
		return &d.noStore, nil
	case "must-revalidate", "proxy-revalidate":
		return &d.mustRevalidate, nil
	case "must-understand":
		return &d.mustUnderstand, nil
	case "max-age":
		return nil, &d.maxAge
	case "s-maxage":
		return nil, &d.sMaxAge
	case "stale-while-revalidate":
		return nil, &d.whileRevalidating
	case "stale-if-error":
		return nil, &d.ifError
	}
	return nil, nil
}

// parseCacheControl takes a time that is invalid as zero, and of two the shorter.
func parseCacheControl(lines []string) directives {
	d := noDirectives()
	for item := range items(lines) {
		name, value, _ := strings.Cut(item, "=")
		quoted := len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"'
		if quoted {
			value = value[1 : len(value)-1]
		}
		const notInAToken = " \t;:\""
		if strings.ContainsAny(name, notInAToken) || !quoted && strings.ContainsAny(value, notInAToken) {
			d.garbled = true
		}
		switch flag, span := d.field(strings.ToLower(name)); {
		case flag != nil:
			*flag = true
		case span != nil:
			seconds, ok := parseSeconds(value)
			if !ok {
				seconds = 0
			}
			if *span == unsaid || seconds < *span {
				*span = seconds
			}
		}
	}
	return d
}

// parseTargeted reads a CDN-Cache-Control, and reports whether that is valid: RFC 9213.
func parseTargeted(lines []string) (d directives, ok bool) {
	d = noDirectives()
	dictionary, err := httpsfv.UnmarshalDictionary(lines)
	if err != nil {
		return d, false
	}
	for _, name := range dictionary.Names() {
		member, _ := dictionary.Get(name)
		item, _ := member.(httpsfv.Item)
		switch flag, span := d.field(name); {
		case flag != nil:
			*flag = item.Value != false
		case span != nil:
			seconds, isInteger := item.Value.(int64)
			if !isInteger || seconds < 0 {
				return d, false
			}
			*span = time.Duration(min(seconds, int64(longest/time.Second))) * time.Second
		}
	}
	return d, len(dictionary.Names()) > 0
}

// directivesOf returns those that govern this cache, and whether they are meant for it alone.
func directivesOf(header http.Header) (d directives, targeted bool) {
	general := parseCacheControl(header["Cache-Control"])
	lines := header["Cdn-Cache-Control"]
	if lines == nil {
		return general, false
	}
	d, targeted = parseTargeted(lines)
	other := general
	if !targeted {
		d = general
		other = parseCacheControl(lines)
	}
	// The other field may be ignored. But a default age must not make public what that calls private.
	if !targeted || d.maxAge == unsaid && d.sMaxAge == unsaid {
		d.private = d.private || other.private || other.noStore
		d.noCache = d.noCache || other.noCache
	}
	return d, targeted
}

// wishesOf returns what a request's own Cache-Control asks for.
func wishesOf(r *http.Request) (reload, dontStore bool) {
	if r.Header["Cache-Control"] == nil {
		return r.Header.Get("Pragma") == "no-cache", false
	}
	d := parseCacheControl(r.Header["Cache-Control"])
	return d.noCache || d.maxAge == 0, d.noStore
}
