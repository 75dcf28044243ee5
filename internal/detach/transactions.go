package detach

import (
	"path"
	"reflect"
	"sync"
)

// This file tells a database transaction among the values of a context, without importing any driver.

// Bond is what a value has to do with a transaction.
type Bond uint8

// The bonds.
const (
	None Bond = iota
	// Transaction is one, such as a *sql.Tx, a pgx.Tx, or a *gorm.DB that has begun one.
	Transaction
	// Holder has one in a field, and perhaps other things besides, such as the Queries of sqlc.
	Holder
)

// deepest is how many fields a transaction may be below a value.
const deepest = 4

// BondOf returns what value has to do with a transaction.
func BondOf(value any) Bond {
	v := reflect.ValueOf(value)
	switch {
	case !leadsToOne(v, deepest):
		return None
	case commitOf(v.Type()) != nil && !addsToOne(v.Type()):
		return Transaction
	}
	return Holder
}

// addsToOne reports whether t embeds a transaction beside other fields. Those of sqlx are only settings.
func addsToOne(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || t.NumField() == 1 || path.Base(t.PkgPath()) == "sqlx" {
		return false
	}
	for field := range t.Fields() {
		if field.Anonymous && commitOf(field.Type) != nil {
			return true
		}
	}
	return false
}

// leadsToOne reports whether v is a transaction, or has one within depth fields. Other goroutines
// may be changing v, so it reads only the fields whose types say that they are for a database.
func leadsToOne(v reflect.Value, depth int) bool {
	if v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	if !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return false
	}
	s := shapeOf(v.Type(), depth)
	for _, i := range s.fields {
		if leadsToOne(reflect.Indirect(v).Field(i), depth-1) {
			return true
		}
	}
	return s.transaction
}

// shape is what a type says of its values.
type shape struct {
	transaction bool  // each is one, or has one
	handle      bool  // it is an interface that one may be behind
	fields      []int // that may lead to one
}

type shapeKey struct {
	of    reflect.Type
	depth int
}

var shapes sync.Map // shapeKey to shape

func shapeOf(t reflect.Type, depth int) shape {
	if known, ok := shapes.Load(shapeKey{t, depth}); ok {
		return known.(shape)
	}
	var s shape
	// Every *gorm.DB has a Commit, which returns no error. Only its fields tell whether it has begun.
	s.transaction = canFail(commitOf(t))
	s.handle = t.Kind() == reflect.Interface && runsQueries(t)
	inner := t
	if t.Kind() == reflect.Pointer {
		inner = t.Elem()
	}
	if inner.Kind() == reflect.Struct && depth > 0 && !s.transaction {
		s = shapeOfFields(inner, depth)
	}
	shapes.Store(shapeKey{t, depth}, s)
	return s
}

// shapeOfFields returns the shape of a struct that cannot commit. One with a lock beside a field for a
// transaction may begin that at any time, so it counts as having one.
func shapeOfFields(t reflect.Type, depth int) (s shape) {
	var locks, hasRoomForOne bool
	for i := range t.NumField() {
		of := t.Field(i).Type
		field := shapeOf(of, depth-1)
		if field.transaction || field.handle || field.fields != nil {
			s.fields = append(s.fields, i)
		}
		locks = locks || of == reflect.TypeFor[sync.Mutex]() || of == reflect.TypeFor[sync.RWMutex]() || of == reflect.TypeFor[sync.Once]()
		hasRoomForOne = hasRoomForOne || field.transaction
	}
	if locks && hasRoomForOne {
		return shape{transaction: true}
	}
	return s
}

// commitOf returns the type of t's method that commits, if it also has one that rolls back.
// Here and below the names are constants, or the linker would keep all of a program's methods.
func commitOf(t reflect.Type) reflect.Type {
	commit, commits := t.MethodByName("Commit")
	_, rollsBack := t.MethodByName("Rollback")
	if !commits { // a session of MongoDB
		commit, commits = t.MethodByName("CommitTransaction")
		_, rollsBack = t.MethodByName("AbortTransaction")
	}
	if commits && rollsBack {
		return commit.Type
	}
	return nil
}

func runsQueries(t reflect.Type) bool {
	query, _ := t.MethodByName("Query")
	queryContext, _ := t.MethodByName("QueryContext")
	_, queriesRow := t.MethodByName("QueryRow")
	_, queriesRowContext := t.MethodByName("QueryRowContext")
	return canFail(query.Type) || canFail(queryContext.Type) || queriesRow || queriesRowContext
}

// canFail reports whether the type of a method, which may be nil, ends in an error.
func canFail(method reflect.Type) bool {
	return method != nil && method.NumOut() > 0 && method.Out(method.NumOut()-1) == reflect.TypeFor[error]()
}
