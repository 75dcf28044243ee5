package gate

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/linktest"
)

func TestAGateHasTwoPlacesAndAnswersThoseWhoCameBeforeALoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		port, ctx := linktest.New().Port(t), t.Context()
		look := func() (Gate, []byte) {
			data := port.Get(ctx, []string{"gate"})[0].Data
			return Parse(data), data
		}
		enter := func(ticket uint64, want bool) (leave func(result string)) {
			v, p := &Visitor{Port: port, Ticket: ticket, Lease: 1000, Horizon: 5000}, &Pass{StoreKey: "gate"}
			if v.Enter(ctx, []*Pass{p}); p.Held != want || p.Err != nil {
				t.Fatalf("load %d: held is %t, with %v", ticket, p.Held, p.Err)
			}
			return func(result string) {
				if p.Failed = result == ""; !p.Failed {
					p.Result = &entry.Entry{Header: entry.Header{Kind: entry.KindValue}, Value: []byte(result)}
				}
				v.Leave(ctx, []*Pass{p})
			}
		}
		first := enter(1, true)
		early, _ := look()
		second := enter(2, true)
		late, _ := look()
		enter(3, false)

		second("second")
		first("first") // it must not replace a later load's result
		now, data := look()
		if result, err := Result("gate", data); string(result.Value) != "second" || err != nil || !now.Answers(&early) || now.Answers(&late) || now.Answers(&Gate{}) {
			t.Errorf("the gate is %+v, with %q, %v", now, result.Value, err)
		}

		enter(4, true)("")
		if now, _ = look(); now.FailuresSince(&late) != 1 {
			t.Errorf("the gate is %+v after a failure", now)
		}
		enter(5, true)
		enter(6, true)
		time.Sleep(time.Second) // both have died
		enter(7, true)
	})
}
