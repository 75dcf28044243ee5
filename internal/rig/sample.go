package rig

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

// This file has the value that the benchmarks cache.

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

// SampleProduct returns a product that takes about this many kilobytes in msgpack. Its
// text is random, so that compression gains nothing by it.
func SampleProduct(kilobytes int) Product {
	text := make([]byte, 720*kilobytes)
	letters := rand.New(rand.NewPCG(1, 2))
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

// SamplePage returns an HTML page of a shop, of about this many kilobytes.
func SamplePage(kilobytes int) string {
	random := rand.New(rand.NewPCG(1, 2))
	words := strings.Fields("oak walnut linen wool brass solid oiled woven folding tall low round table chair lamp shelf rug bench " +
		"for the with and small rooms kitchen garden made by hand in sizes two three four colours")
	phrase := func(n int) string {
		picked := make([]string, n)
		for i := range picked {
			picked[i] = words[random.IntN(len(words))]
		}
		return strings.Join(picked, " ")
	}
	var b strings.Builder
	for b.WriteString("<!doctype html>\n<title>Shop</title>\n<ul class=\"products\">\n"); b.Len() < kilobytes*1000; {
		fmt.Fprintf(&b, `<li class="product" data-id="%d"><a href="/products/%[1]d"><img src="/images/%08x.jpg" alt="%s" loading="lazy">`+
			`<h2>%[3]s</h2></a><p class="summary">%s</p><span class="price">€%d.%02d</span><button type="submit">Add to basket</button></li>`+"\n",
			random.IntN(100_000), random.Uint32(), phrase(3), phrase(14), random.IntN(900), random.IntN(100))
	}
	return b.String()
}
