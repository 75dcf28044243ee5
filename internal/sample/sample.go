// Package sample has the value that the benchmarks cache.
package sample

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// Product is a row of a shop's catalogue.
type Product struct {
	ID          int64
	Name, Brand string
	Description string
	Price       float64
	InStock     bool
	Updated     time.Time
	Labels      []string
	Variants    []Variant
}

// Variant is one way to buy a product.
type Variant struct {
	SKU   string
	Cents int
}

// New returns a product that takes about this many kilobytes in msgpack. Its
// text is random, so that compression gains nothing by it.
func New(kilobytes int) Product {
	text, letters := make([]byte, 720*kilobytes), rand.New(rand.NewPCG(1, 2))
	for i := range text {
		text[i] = byte('a' + letters.IntN(26))
	}
	p := Product{
		ID: 42, Name: "Oak dining table", Brand: "Northwood", Description: string(text),
		Price: 649.5, InStock: true, Updated: time.Unix(1_700_000_000, 0).UTC(), Labels: []string{"oak", "dining", "table", "sale"},
	}
	for i := range 6 * kilobytes {
		p.Variants = append(p.Variants, Variant{SKU: fmt.Sprint("OAK-", i), Cents: 64950 + i})
	}
	return p
}
