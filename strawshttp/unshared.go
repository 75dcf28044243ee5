package strawshttp

import (
	"hash/maphash"
	"net/http"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/local"
)

// maxUnshared is how many URLs an unshared remembers. It keeps the busiest, in about 5 MB.
const maxUnshared = 50_000

// unshared is the URLs whose latest response in this process had an objection. Their requests go straight
// to the handler: they ask no store, wait for no other request and count toward no limit.
//
// Nothing here expires. Each such response is looked at, and the first that may be shared removes its URL.
// A mistake, as by two URLs with one hash, therefore costs a run of the handler and never gives a wrong page.
type unshared struct {
	seed    maphash.Seed
	reasons *otter.Cache[uint64, reason] // empty for a URL that has had one refusal
}

func newUnshared() *unshared {
	return &unshared{seed: maphash.MakeSeed(), reasons: local.NewBounded(maxUnshared, func(uint64, reason) int { return 1 })}
}

// idOf returns what the requests of one method for a shelf are remembered by.
func (u *unshared) idOf(method string, s *shelf) uint64 {
	return maphash.Comparable(u.seed, [...]string{method, s.key, s.audience, s.apart})
}

func (u *unshared) objection(id uint64) reason {
	why, _ := u.reasons.GetIfPresent(id)
	return why
}

// learn takes the objection to a URL's latest response, which may be none.
func (u *unshared) learn(id uint64, why reason) {
	switch {
	case why == "":
		u.reasons.Invalidate(id)
	case why != u.objection(id):
		u.reasons.Set(id, why)
	}
}

// learnFromRefusal is learn for a response that may concern its request alone. It takes two in a row.
func (u *unshared) learnFromRefusal(id uint64, why reason) {
	if _, first := u.reasons.SetIfAbsent(id, ""); !first {
		u.learn(id, why)
	}
}

// passAndLearn answers a request for a URL whose responses have not been for sharing, and sees whether that still holds.
func (x exchange) passAndLearn(s *shelf, why reason) {
	var said flight.Remarks
	header := x.w.Header()
	x.announce("bypass", why)
	x.serve(x.w, x.r.WithContext(said.In(x.r.Context())))
	header = canonical(header)
	x.unshared.learn(s.id, s.objection(termsOf(http.StatusOK, header, time.Now()), header, said.Heard()))
}
