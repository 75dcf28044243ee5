package strawspg_test

import (
	"cmp"
	"strings"
	"sync"
	"testing"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/strawspg"
)

func TestTheSchemaMayBeRunAtAnyTimeAndByManyAtOnce(t *testing.T) {
	s := newShop(t)
	s.exec("drop table straws_outbox cascade; drop function straws_delete, straws_delete_tag")
	together := func() {
		var all sync.WaitGroup
		for range 6 {
			all.Go(func() {
				if _, err := s.pool.Exec(ctx, strawspg.Schema); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
	}
	together()
	s.exec("update product set price = 2 where id = 0")
	s.begin("update product set price = 2 where id = 1; select from straws_outbox_status")
	together()
	s.db.SQL(strawspg.Schema)
	s.shows("test: 1 waiting, 0 failed, 0 repeats")
}

func TestAWriterNeedsOnlyInsertAndNoSearchPath(t *testing.T) {
	s := newShop(t)
	s.db.SQL(`create schema "odd %s name"; set search_path = "odd %s name"; ` + strawspg.Schema +
		`create role writer; grant usage on schema "odd %s name" to writer; grant insert on straws_outbox to writer`)
	s.db.SQL(`set role writer; set search_path = ''; select "odd %s name".straws_delete('a', 'k', 'l'), "odd %s name".straws_delete_tag('a', 't')`)
	rig.Equal(t, "rows", s.db.SQL(`select waiting, oldest > '0' from "odd %s name".straws_outbox_status`), "3|t")
	s.shows("nothing")
}

func TestWhatStrawsWouldRefuseIsAClearErrorAndAddsNoRow(t *testing.T) {
	s := newShop(t)
	for call, words := range map[string]string{
		"straws_delete('test', 'good', repeat('k', 16385))": "straws_delete: a key is longer than 16384 bytes",
		"straws_delete('test', repeat('é', 8193))":          "straws_delete: a key is longer than 16384 bytes",
		"straws_delete_tag('test', repeat('t', 16385))":     "straws_delete_tag: a tag is longer than 16384 bytes",
		"straws_delete('test', 'good', 'product:' || null)": "straws_delete: a key is NULL",
		"straws_delete_tag('test', null)":                   "straws_delete_tag: a tag is NULL",
		"straws_delete(null, 'k')":                          "the namespace is NULL",
		"straws_delete(repeat('n', 1025), 'k')":             "longer than 1024 bytes",
	} {
		_, err := s.pool.Exec(ctx, "select "+call)
		rig.FailsWith(t, err, nil, words)
	}
	_, err := s.pool.Exec(ctx, "insert into straws_outbox (namespace, is_tag, name) values ('test', false, repeat('k', 16385))")
	rig.FailsWith(t, err, nil, "check constraint")
	s.exec("select straws_delete('test', variadic array_agg(id::text)) from product where false")
	s.exec("select straws_delete_tag('test', variadic '{}')")
	s.shows("nothing")
}

func TestKeysTagsAndNamespacesAreData(t *testing.T) {
	s := newShop(t)
	names := []string{"", "NULL", "*", "a,b", `{"\}`, "'); drop table product; --", "$1 %s $body$", "é\n\t😀", " k ", strings.Repeat("k", 16<<10)}
	for _, namespace := range []string{"", `it's {a}: "%I" $1`, strings.Repeat("ñ", 512)} {
		client, stop := s.relay(s.db, func(cfg *straws.Config) { cfg.Namespace = cmp.Or(namespace, straws.Unnamed) })
		for function, tagged := range map[string]bool{"straws_delete": false, "straws_delete_tag": true} {
			for _, name := range append(names, "k") {
				rig.Must(t, straws.Set(ctx, name, "v", straws.Options{Client: client, Tags: map[bool][]string{true: {name}}[tagged]}))
			}
			s.exec("select "+function+"($1, $2)", namespace, names[0])
			s.exec("select "+function+"($1, variadic $2)", namespace, names[1:])
			s.shows("nothing")
			for _, name := range names {
				s.Holds("", name, client)
			}
			s.Holds("v", "k", client)
		}
		stop()
	}
	s.costs(1, 0)
}
