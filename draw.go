package straws

import "context"

// draw enters the draw for the due entries that this process is not already
// refreshing. With Foreground it returns, by key, the flights to wait for.
func (r *request) draw(ctx context.Context, views []*view) map[string]*flight {
	if len(views) == 0 {
		return nil
	}
	c := r.c
	var flights []*flight
	var skipped int
	c.flights.mu.Lock()
	room := r.Foreground || c.refreshes.Load() < int64(c.cfg.MaxRefreshes)
	for _, v := range views {
		switch {
		case r.find(v, false) != nil:
		case room && c.link.Writable(v.at):
			flights = append(flights, r.add(v, false, nil))
		default:
			skipped++
		}
	}
	background := len(flights) > 0 && !r.Foreground
	if background {
		c.refreshes.Add(1)
	}
	c.flights.mu.Unlock()
	for range skipped {
		r.note(ctx, Event{Kind: EventRefreshSkipped})
	}

	if background {
		r.launch(outsideLoads(ctx), flights, func(ctx context.Context, flights []*flight) {
			defer c.refreshes.Add(-1)
			r.refresh(ctx, flights)
		})
		return nil
	}
	awaited := make(map[string]*flight, len(flights))
	for _, f := range flights {
		f.waiting.Add(1)
		awaited[f.key] = f
	}
	r.launch(ctx, flights, r.refresh)
	return awaited
}

// refresh draws for the flights' keys, and loads those that it wins.
func (r *request) refresh(ctx context.Context, flights []*flight) {
	h := &holder{request: r, refresh: true}
	for _, f := range h.claim(ctx, flights) {
		r.note(ctx, Event{Kind: EventDrawLost})
		r.c.flights.finish(f, outcome{})
	}
	for range h.flights {
		r.note(ctx, Event{Kind: EventDrawWon})
	}
	h.run(ctx)
}
