package strawshttp

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/rules"
)

const (
	// maxProbes is how many entries besides the first a request looks at for its variant.
	maxProbes = 4
	// maxRounds is how many loads a request waits for whose responses are for others.
	maxRounds = 3
)

// search answers the request from a shelf, or returns why it could not, for Cache-Status.
// If the first entry is another variant's, it goes on to a few of the others, from one that
// its headers pick. One that has expired is left to its variant, unless there is no other.
func (x exchange) search(s shelf) (miss string) {
	others := max(x.MaxVariants-1, 0)
	number := 0
	expired := -1
	var first uint64
	for probe := range 1 + min(others, maxProbes) {
		if probe > 0 {
			number = 1 + int((first+uint64(probe))%uint64(others))
		}
		v, end := x.look(s, number, false)
		switch {
		case end == answered:
			return ""
		case end == absent:
			return v.miss()
		case probe == 0:
			first = v.other.spread(x.r.Header, x.w.Header())
		}
		if expired < 0 && v.expired() {
			expired = number
		}
	}
	if expired >= 0 {
		if _, end := x.look(s, expired, true); end == answered {
			return ""
		}
	}
	return "vary-miss"
}

// ending is how a visit has ended.
type ending uint8

const (
	answered ending = iota
	absent          // there is no page, and the request cannot make one
	another         // variant has the entry
	again           // it has waited for a response that was for another request
)

// visit is a request's call of straws.CacheInline for one entry.
type visit struct {
	exchange
	shelf
	number, round int
	takesOver     bool // an expired page of another variant

	entryKey string
	said     flight.Remarks // by its handler
	report   straws.Report
	found    engine.Finding // if that was not simply fresh
	foundAt  time.Time
	other    *page // of another variant

	*handover      // if it may load
	run       *run // if it has
}

func (x exchange) look(s shelf, number int, takesOver bool) (v *visit, end ending) {
	for round := range maxRounds {
		v = &visit{exchange: x, shelf: s, number: number, round: round, takesOver: takesOver}
		end = v.answer(v.get())
		if end != again {
			return v, end
		}
	}
	return v, absent
}

func (v *visit) get() (*page, error) {
	opts := v.Options
	key, tags := v.entry(opts.Name, v.number)
	opts.Tags = append(opts.Tags, tags...)
	v.entryKey = key
	defer v.leave()
	ctx := straws.WithReport(v.r.Context(), func(report straws.Report) { v.report = report })
	return straws.CacheInline(ctx, key, v.load, opts, v)
}

// Wants implements engine.Inline.
func (v *visit) Wants(found engine.Finding) (wants bool) {
	v.found = found
	v.foundAt = time.Now()
	p := v.foundPage()
	passes := p != nil && p.Pass
	switch {
	case p != nil && !v.mayHave(p, v.w.Header()):
		wants = v.takesOver && v.expired() && !v.borrows()
	case passes && (found.Held || v.r.Header["Range"] != nil):
		// Another's response would be of no use, and the whole of this one may be huge.
	case v.borrows():
		wants = p != nil && v.expired() && p.revalidates()
	default:
		wants = true
	}
	if !wants || !mayAskForAll(v.r, v.MaxBodyBytes) {
		return false
	}
	v.handover = newHandover()
	return true
}

// borrows reports whether this is a HEAD at the entry of a GET, which it can only confirm.
func (v *visit) borrows() bool { return v.r.Method == http.MethodHead && !v.heads }

func (v *visit) foundPage() *page {
	if p, ok := v.found.Value.(**page); ok {
		return *p
	}
	return nil
}

func (v *visit) expired() bool { return v.found.Value != nil && v.found.Left == 0 }

// miss returns why the handler is needed, for Cache-Status.
func (v *visit) miss() string {
	switch {
	case v.found.Value != nil && !v.takesOver:
		return "stale"
	case v.number > 0 || v.takesOver:
		return "vary-miss"
	}
	return "uri-miss"
}

// answer acts on what straws.CacheInline has returned.
func (v *visit) answer(p *page, err error) ending {
	if v.run != nil {
		v.run.finish(p, err)
		return answered
	}
	failure, failed := errors.AsType[*failedResponse](err)
	unwanted := errors.Is(err, rules.ErrUnwanted) || errors.Is(err, flight.ErrRecursive) // as with one cache inside another
	switch {
	case unwanted:
		p = v.foundPage()
	case failed:
		p = failure.page
	}

	switch {
	case p != nil && p.Status == withheld, errors.Is(err, errLate), errors.Is(err, errRequestOver):
		return again
	case p != nil && !failed && v.distrusts(p):
		_ = v.client().Delete(context.WithoutCancel(v.r.Context()), v.entryKey) // the client reports a failure, and tries again
		return again
	case p != nil && !p.suits(v.r.Header, v.w.Header()):
		v.other = p
		return another
	case p != nil && p.Pass && v.number == 0:
		v.passAndLearn(&v.shelf, p.reason())
	case p != nil && p.Pass: // other variants may have pages
		v.pass("bypass", p.reason())
	case unwanted:
		return absent
	case failed && p != nil:
		v.failLike(p)
	case errors.Is(err, errBrokenOff):
		v.failLike(&page{Status: http.StatusInternalServerError})
	case p != nil:
		v.send(p, v.report.Age, p.cacheStatus(v.report, v.miss()))
	case v.r.Context().Err() != nil:
		v.w.WriteHeader(http.StatusGatewayTimeout) // if anyone is left to see it
	case errors.Is(err, straws.ErrClosed):
		v.pass("bypass", "")
	case errors.Is(err, straws.ErrTooLarge):
		v.pass("bypass", tooLarge)
	default:
		v.fail(err)
	}
	return answered
}

func (x exchange) fail(err error) {
	status := http.StatusInternalServerError
	switch {
	case errors.Is(err, straws.ErrOverloaded):
		status = http.StatusServiceUnavailable
		x.w.Header().Set("Retry-After", "1")
	case errors.Is(err, context.DeadlineExceeded):
		status = http.StatusGatewayTimeout
	default:
		slog.ErrorContext(x.r.Context(), "strawshttp: a request failed", "error", err)
	}
	x.sendError(status)
}

// failLike answers a request that has waited for another's 5xx.
func (v *visit) failLike(failure *page) {
	header := v.w.Header()
	if after := failure.Header["Retry-After"]; after != nil {
		header["Retry-After"] = slices.Clone(after)
	}
	header.Add("Cache-Status", "straws; fwd="+v.miss()+"; fwd-status="+strconv.Itoa(failure.Status)+"; collapsed")
	v.sendError(failure.Status)
}

func (x exchange) sendError(status int) {
	x.w.Header().Set("Cache-Control", "no-store")
	http.Error(x.w, http.StatusText(status), status)
}
