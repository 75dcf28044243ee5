package strawshttp

import (
	"crypto/sha256"
	"encoding/binary"
	"net/http"
	"slices"
	"strings"
)

// A page is stored under its request's headers as they were sent. It also suits a request that
// spells the same in an odd way, but a page made for an odd spelling suits no other: the handler
// may not have understood that.

// spelling returns the lines of a request header in some form.
type spelling func(name string, lines []string) []string

func asSent(_ string, lines []string) []string { return lines }

// tidy returns the spelling that has one line, with this between its items.
func tidy(separator string) spelling {
	return func(name string, lines []string) []string {
		if len(lines) == 0 || isCredential(name) {
			return lines
		}
		list := slices.Collect(items(lines))
		if name == "Accept-Encoding" || name == "Accept-Language" || name == "Accept-Charset" {
			for i, item := range list {
				list[i] = tidyChoice(item, name == "Accept-Language")
			}
		}
		return []string{strings.Join(list, separator)}
	}
}

// tidyChoice returns an item such as "en-GB;q=0.8", in which case and spaces mean nothing.
func tidyChoice(item string, language bool) string {
	choice, weight, weighted := strings.Cut(strings.ToLower(item), ";")
	choice = strings.TrimSpace(choice)
	if i := len(choice) - len("-GB"); language && i > 0 && choice[i] == '-' {
		choice = choice[:i] + strings.ToUpper(choice[i:])
	}
	if weighted {
		choice += ";" + strings.TrimSpace(weight)
	}
	return choice
}

var tight, spaced = tidy(","), tidy(", ")

// likeABrowser is the tidy spelling that is most often the one that was sent.
func likeABrowser(name string, lines []string) []string {
	if name == "Accept" || name == "Accept-Language" {
		return tight(name, lines)
	}
	return spaced(name, lines)
}

func isCredential(name string) bool { return name == "Cookie" || name == "Authorization" }

func variantOf(vary []string, request http.Header, spell spelling) string {
	text := make([]byte, 0, 256)
	for _, name := range vary {
		text = append(text, name...)
		for _, line := range spell(name, request[name]) {
			text = append(append(text, 0), line...)
		}
		text = append(text, '\n')
	}
	sum := sha256.Sum256(text)
	return string(sum[:])
}

// suits reports whether p is for a request with these headers, and those that outer middleware has set.
func (p *page) suits(request, outer http.Header) bool {
	if p.Status <= 0 { // it is no response
		return true
	}
	for name := range p.outerVary(outer) {
		if !slices.Contains(p.Vary, name) {
			return false
		}
	}
	matches := func(spell spelling) bool { return p.Variant == variantOf(p.Vary, request, spell) }
	return len(p.Vary) == 0 || slices.ContainsFunc([]spelling{asSent, spaced, tight}, matches)
}

// mayHave reports whether p may be given to the request, for which outer middleware has set these headers.
func (v *visit) mayHave(p *page, outer http.Header) bool {
	return !v.distrusts(p) && p.suits(v.r.Header, outer)
}

// spread returns a number for the variant of a request that p does not suit.
func (p *page) spread(request, outer http.Header) uint64 {
	vary := p.Vary
	for name := range p.outerVary(outer) {
		if !slices.Contains(vary, name) {
			vary = append(slices.Clip(vary), name)
		}
	}
	return binary.BigEndian.Uint64([]byte(variantOf(vary, request, likeABrowser)))
}
