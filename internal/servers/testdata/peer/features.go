package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

type (
	Discount struct{ Percent int }
	// offer needs the release's second encoding, for its nil pointer.
	offer struct {
		*Discount
		Text, Padding string
	}
	place struct {
		Shop string
		Day  time.Time
	}
)

func orError(text string, err error) string {
	if err != nil {
		return err.Error()
	}
	return text
}

func getOffer(opts straws.Options) func(*straws.Client, string, string) string {
	return func(client *straws.Client, key, text string) string {
		opts.Client = client
		got, err := straws.Cache(ctx, key, func(context.Context) (offer, error) {
			return offer{Text: text, Padding: strings.Repeat("x", 2000)}, nil
		}, opts)
		return orError(got.Text, err)
	}
}

var features = map[string]func(*straws.Client, string, string) string{
	"exact":      getOffer(straws.Options{}),
	"compressed": getOffer(straws.Options{Compress: true}),
	"class":      getByClass,
	"page":       request(http.MethodGet, "max-age=600"),
	"post":       request(http.MethodPost, ""),
	"addTag":     holdAndAddTag,
	"occupy":     occupy(straws.Options{}),
	"occupySlot": occupy(straws.Options{Name: "limited", MaxLoads: 1}),

	"MarkTagStale": func(client *straws.Client, _, _ string) string { return fmt.Sprint(client.MarkTagStale(ctx, "red")) },
	"sideKeyReads": func(client *straws.Client, _, _ string) string { return fmt.Sprint(client.Stats().SideKeyReads) },
}

func getByClass(client *straws.Client, key, text string) string {
	class, err := straws.NewClass(straws.ClassConfig[place, string]{
		Options: straws.Options{Client: client, Name: "place"}, Load: func(context.Context, place) (string, error) { return text, nil },
	})
	if err != nil {
		return err.Error()
	}
	return orError(class.Get(ctx, place{Shop: key}))
}

func request(method, directives string) func(*straws.Client, string, string) string {
	return func(client *straws.Client, key, text string) string {
		w := httptest.NewRecorder()
		strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: client}})(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", directives)
			w.Header().Set("Cache-Tag", "red")
			_, _ = io.WriteString(w, text)
		})).ServeHTTP(w, httptest.NewRequest(method, "/"+key, nil))
		return w.Body.String()
	}
}

// holdAndAddTag uses a client of its own. That hears no hints, and has only the log of deletions to go by.
func holdAndAddTag(_ *straws.Client, key, text string) string {
	client := connect()
	defer client.Close()
	got, err := straws.Cache(ctx, key, func(ctx context.Context) (item, error) {
		hold()
		return item{Text: text}, straws.AddTags(ctx, "red")
	}, straws.Options{Client: client})
	return orError(got.Text, err)
}

// occupy starts a load that lasts as long as the process, and reports whether it
// began within the time that patience spells out.
func occupy(opts straws.Options) func(*straws.Client, string, string) string {
	return func(client *straws.Client, key, patience string) string {
		began := make(chan bool, 1)
		opts.Client = client
		go straws.Cache(ctx, key, func(context.Context) (string, error) {
			began <- true
			select {}
		}, opts)
		limit, _ := time.ParseDuration(patience)
		select {
		case <-began:
			return "began"
		case <-time.After(limit):
			return "waits"
		}
	}
}
