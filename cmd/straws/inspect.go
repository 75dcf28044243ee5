package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"math"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
)

func declareInspect(flags *flag.FlagSet) action {
	address := declareRedis(flags)
	namespace := flags.String("namespace", "", "the `NAME` in Config.Namespace")
	return func(ctx context.Context, operands []string, _ io.Writer) (report, error) {
		rdb, err := connect(ctx, address())
		if err != nil {
			return nil, err
		}
		defer func() { _ = rdb.Close() }()
		in, err := inspect(ctx, rdb, *namespace, operands[0])
		return describe(in), err
	}
}

func inspect(ctx context.Context, rdb redis.UniversalClient, namespace, key string) (straws.Inspection, error) {
	client, err := straws.New(straws.Config{
		Store: straws.NewRedisStore(rdb), Namespace: namespace, StoreTimeout: patience, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return straws.Inspection{}, err
	}
	defer func() { _ = client.Close() }()
	return client.Inspect(ctx, key)
}

type entryReport struct {
	StoreKey  string    `json:"store_key"`
	State     string    `json:"state"`
	Now       time.Time `json:"now"`
	Age       *span     `json:"age_ms,omitempty"`
	CreatedAt time.Time `json:"created_at,omitzero"`
	NextCheck time.Time `json:"next_check,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Ticket    string    `json:"ticket,omitempty"`
	LeaseEnd  time.Time `json:"lease_end,omitzero"`
	LoadTime  span      `json:"load_time_ms"`
	Size      int       `json:"size"`
	Tags      []string  `json:"tags,omitempty"`
	NotFound  bool      `json:"not_found,omitempty"`
	Encoding  string    `json:"encoding,omitempty"`
	Value     any       `json:"value"`
}

func describe(in straws.Inspection) entryReport {
	r := entryReport{
		StoreKey: in.StoreKey, State: in.State, Now: in.Now, CreatedAt: in.CreatedAt, NextCheck: in.NextCheck,
		ExpiresAt: in.ExpiresAt, LeaseEnd: in.LeaseEnd, LoadTime: span(in.LoadTime), Size: in.Size, Tags: in.Tags, NotFound: in.NotFound,
	}
	if !in.CreatedAt.IsZero() {
		r.Age = new(span(in.Now.Sub(in.CreatedAt)))
	}
	if in.Ticket != 0 {
		r.Ticket = fmt.Sprintf("%016x", in.Ticket)
	}
	if len(in.Value) > 0 {
		r.Encoding, r.Value = decode(in.Value)
	}
	return r
}

// decode guesses the codec, of which an entry holds only a hash.
func decode(data []byte) (encoding string, value any) {
	isMsgpack, isJSON := straws.MsgpackCodec().Unmarshal(data, &value) == nil, json.Valid(data)
	switch {
	case isMsgpack && isJSON: // a lone digit
		return "msgpack or json", map[string]any{"msgpack": value, "json": json.RawMessage(data)}
	case isMsgpack:
		return "msgpack", forJSON(value)
	case isJSON:
		return "json", json.RawMessage(data)
	}
	return "unknown, shown in base64", data
}

// forJSON replaces what msgpack can hold and JSON cannot.
func forJSON(value any) any {
	switch v := value.(type) {
	case []any:
		for i := range v {
			v[i] = forJSON(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = forJSON(v[key])
		}
	case map[any]any:
		named := make(map[string]any, len(v))
		for key := range v {
			named[fmt.Sprint(key)] = forJSON(v[key])
		}
		return named
	case float32:
		if text, odd := forJSON(float64(v)).(string); odd {
			return text
		}
	case float64:
		if math.IsNaN(v) || math.IsInf(v, 0) {
			return fmt.Sprint(v)
		}
	case time.Time:
		return v.Format(time.RFC3339Nano)
	}
	return value
}

func (r entryReport) text() string {
	rows := []string{"key\t" + strconv.Quote(r.StoreKey), "state\t" + r.State}
	if r.State == "absent" {
		return table(rows...) + "\nIf you expected an entry, check --namespace.\n"
	}
	add := func(wanted bool, label string, value any) {
		if wanted {
			rows = append(rows, fmt.Sprint(label, "\t", value))
		}
	}
	add(r.Age != nil, "age", r.Age)
	add(r.Ticket == "", "ticket", "none")
	add(r.Ticket != "", "ticket", r.Ticket+", lease end "+r.relative(r.LeaseEnd))
	add(r.Age != nil, "next check", r.relative(r.NextCheck))
	add(r.Age != nil, "expiry", r.relative(r.ExpiresAt))
	add(r.LoadTime != 0, "load took", r.LoadTime)
	add(true, "size", fmt.Sprint(r.Size, " bytes"))
	add(len(r.Tags) > 0, "tags", fmt.Sprintf("%q", r.Tags))
	add(r.NotFound, "value", "not found")
	add(r.Encoding != "", "encoding", r.Encoding)
	add(r.Encoding != "", "value", shorten(toJSON(r.Value, ""), 2000))
	return table(rows...)
}

func (r entryReport) relative(at time.Time) string {
	if at.Before(r.Now) {
		return fmt.Sprintf("%v ago (%s)", span(r.Now.Sub(at)), at.Format(time.RFC3339))
	}
	return fmt.Sprintf("in %v (%s)", span(at.Sub(r.Now)), at.Format(time.RFC3339))
}

func shorten(text string, limit int) string {
	if short := fmt.Sprintf("%.*s", limit, text); len(short) < len(text) {
		return short + "... (--json has all of it)"
	}
	return text
}
