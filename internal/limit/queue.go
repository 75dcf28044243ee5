package limit

import "container/list"

// Party tells the loads of one call from those of others.
type Party struct{ _ byte } // so that each has an address of its own

// queue is some loads that wait. Their calls take turns, so one with many loads holds
// up the others no more than a call with one.
type queue struct {
	size  int
	calls list.List // of *list.List of *Permit; in both, the latest to come is at the back
	of    map[*Party]*list.Element
}

func loadsOf(call *list.Element) *list.List { return call.Value.(*list.List) }

func (q *queue) add(p *Permit) {
	call := q.of[p.Party]
	if call == nil {
		if q.of == nil {
			q.of = map[*Party]*list.Element{}
		}
		call = q.calls.PushBack(list.New())
		q.of[p.Party] = call
	}
	p.queue = q
	p.place = loadsOf(call).PushBack(p)
	q.size++
}

func (q *queue) remove(p *Permit) {
	call := q.of[p.Party]
	loadsOf(call).Remove(p.place)
	if loadsOf(call).Len() == 0 {
		q.calls.Remove(call)
		delete(q.of, p.Party)
	}
	p.queue = nil
	p.place = nil
	q.size--
}

// first returns the load whose turn it is. The queue must not be empty.
func (q *queue) first(newestFirst bool) *Permit {
	call := q.calls.Front()
	if newestFirst {
		call = q.calls.Back()
	}
	return loadsOf(call).Front().Value.(*Permit)
}

// take removes that load. The rest of its call's go behind all others.
func (q *queue) take(newestFirst bool) *Permit {
	p := q.first(newestFirst)
	if newestFirst {
		q.calls.MoveToFront(q.of[p.Party])
	} else {
		q.calls.MoveToBack(q.of[p.Party])
	}
	q.remove(p)
	return p
}

// last returns the last load of the call whose turn comes last, and how many loads
// are sure to go before it. The queue must not be empty.
func (q *queue) last(newestFirst bool) (_ *Permit, ahead int) {
	loads := loadsOf(q.calls.Back())
	if newestFirst {
		loads = loadsOf(q.calls.Front())
	}
	return loads.Back().Value.(*Permit), q.calls.Len() - 1 + loads.Len() - 1
}
