package strawshttp

import (
	"errors"
	"iter"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// This file reads the values of header fields.

// canonical returns header with its names in their usual case. One in another must not hide a cookie.
func canonical(header http.Header) http.Header {
	usual := make(http.Header, len(header))
	for name, values := range header {
		name = http.CanonicalHeaderKey(name)
		if usual[name] != nil {
			values = slices.Concat(usual[name], values)
		}
		usual[name] = values
	}
	return usual
}

// items yields the items of a list, even those that are empty. A comma in quotes parts nothing.
func items(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			start := 0
			quoted := false
			for i := 0; i < len(line); i++ {
				switch c := line[i]; {
				case c == '"':
					quoted = !quoted
				case quoted && c == '\\':
					i++
				case !quoted && c == ',':
					if !yield(strings.Trim(line[start:i], " \t")) {
						return
					}
					start = i + 1
				}
			}
			if !yield(strings.Trim(line[start:], " \t")) {
				return
			}
		}
	}
}

// listOf returns the items of a list that has no quotes, but for those that are empty.
func listOf(lines []string) (list []string) {
	for item := range strings.SplitSeq(strings.Join(lines, ","), ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			list = append(list, item)
		}
	}
	return list
}

// namesIn returns a list of header names.
func namesIn(lines []string) []string {
	names := listOf(lines)
	for i, name := range names {
		names[i] = http.CanonicalHeaderKey(name)
	}
	return names
}

// longest stands for any longer time: RFC 9111, section 1.2.2.
const longest = (1 << 31) * time.Second

func parseSeconds(text string) (_ time.Duration, ok bool) {
	n, err := strconv.ParseUint(text, 10, 31)
	if errors.Is(err, strconv.ErrRange) {
		return longest, strings.Trim(text, "0123456789") == ""
	}
	return time.Duration(n) * time.Second, err == nil
}

const twoDigitYear = "Monday, 02-Jan-06 15:04:05 GMT"

// parseDate takes the forms of RFC 9110 in any case, and none of the others that http.ParseTime does.
func parseDate(text string) (_ time.Time, ok bool) {
	if text == "" { // most are, and each layout that fails allocates
		return time.Time{}, false
	}
	_, date, _ := strings.Cut(text, " ") // the day of the week need not agree
	for _, layout := range []string{http.TimeFormat, twoDigitYear, time.ANSIC, "Mon Jan 02 15:04:05 2006"} {
		t, err := time.Parse(layout, strings.ToUpper(text))
		if _, again, _ := strings.Cut(t.Format(layout), " "); err != nil || !strings.EqualFold(date, again) {
			continue
		}
		for layout == twoDigitYear && t.AddDate(50, 0, 0).Before(time.Now()) {
			t = t.AddDate(100, 0, 0)
		}
		if layout == twoDigitYear && t.AddDate(-50, 0, 0).After(time.Now()) {
			t = t.AddDate(-100, 0, 0)
		}
		return t, true
	}
	return time.Time{}, false
}
