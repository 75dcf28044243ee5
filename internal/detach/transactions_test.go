package detach

import (
	"context"
	"database/sql"
	"net/http"
	"sync"
	"testing"
)

type querier interface {
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

// queries is what sqlc generates.
type queries struct{ db querier }

type session struct{}

func (session) CommitTransaction(context.Context) error { return nil }
func (session) AbortTransaction(context.Context) error  { return nil }

// repository commits, and is no transaction.
type repository struct{}

func (repository) Commit() error { return nil }

type tenantsTx struct {
	*sql.Tx
	Tenant string
}

type lazy struct {
	sync.Mutex
	Tx *sql.Tx
}

type circle struct {
	Next *circle
	DB   querier
}

func TestATransactionIsToldFromAPoolAndFromWhatHoldsOne(t *testing.T) {
	type request struct {
		Tenant  string
		Queries *queries
	}
	tx, pool, round := new(sql.Tx), new(sql.DB), new(circle)
	round.Next = round
	for want, values := range map[Bond][]any{
		Transaction: {tx, struct{ *sql.Tx }{tx}, session{}},
		Holder:      {&queries{tx}, queries{tx}, request{"north", &queries{tx}}, &struct{ Tx *sql.Tx }{tx}, new(lazy), &tenantsTx{tx, "north"}},
		None: {
			nil, "text", pool, (*sql.Tx)(nil), (*lazy)(nil), &queries{pool}, &queries{}, request{}, &struct{ Tx *sql.Tx }{},
			repository{}, round, new(http.Server), context.Background(),
		},
	} {
		for _, value := range values {
			if got := BondOf(value); got != want {
				t.Errorf("the bond of a %T is %d, want %d", value, got, want)
			}
		}
	}
}
