package main

import (
	"cmp"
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
	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
)

// target is the namespace that a command works on.
type target struct {
	namespace string
	rdb       redis.UniversalClient
	client    *straws.Client
	progress  io.Writer
}

// declareOnClient declares a command that works through a client of the namespace.
func declareOnClient(flags *flag.FlagSet, act func(context.Context, target, []string) (report, error)) action {
	address := declareRedis(flags)
	namespace := flags.String("namespace", "", "the `NAME` in Config.Namespace")
	return func(ctx context.Context, operands []string, progress io.Writer) (report, error) {
		rdb, err := address.connect(ctx)
		if err != nil {
			return nil, err
		}
		defer func() { _ = rdb.Close() }()
		client, err := straws.New(straws.Config{
			Store: straws.NewRedisStore(rdb), Namespace: cmp.Or(*namespace, straws.Unnamed),
			StoreTimeout: patience, MaxValueBytes: 512 << 20, Logger: slog.New(slog.DiscardHandler),
			KeepAfterFailover: true, // that is for the fleet to decide
		})
		if err != nil {
			return nil, err
		}
		defer func() { _ = client.Close() }()
		return act(ctx, target{*namespace, rdb, client, progress}, operands)
	}
}

func declareInspect(flags *flag.FlagSet) action {
	return declareOnClient(flags, func(ctx context.Context, t target, operands []string) (report, error) {
		in, err := t.client.Inspect(ctx, operands[0])
		r := describe(in)
		if r.Encoding == "msgpack" {
			r.Value = t.withNames(ctx, in.StoreKey, r.Value)
		}
		return r, err
	})
}

// withNames gives a value's fields their names, if a writer of its type has left those.
func (t target) withNames(ctx context.Context, storeKey string, decoded any) any {
	head, _ := t.rdb.GetRange(ctx, storeKey, 0, straws.HeadSize-1).Bytes()
	header, _ := entry.ParseHeader(storeKey, head)
	keys := entry.NewKeyspace(t.namespace)
	var outline *codec.Outline
	if data, err := t.rdb.Get(ctx, keys.Outline(header.Shape)).Bytes(); err != nil || json.Unmarshal(data, &outline) != nil {
		return decoded
	}
	return outline.Name(decoded)
}

type entryReport struct {
	StoreKey   string    `json:"store_key"`
	State      string    `json:"state"`
	Now        time.Time `json:"now"`
	Age        *span     `json:"age_ms,omitempty"`
	CreatedAt  time.Time `json:"created_at,omitzero"`
	NextCheck  time.Time `json:"next_check,omitzero"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`
	Ticket     string    `json:"ticket,omitempty"`
	LeaseEnd   time.Time `json:"lease_end,omitzero"`
	LoadTime   span      `json:"load_time_ms"`
	Size       int       `json:"size"`
	Tags       []string  `json:"tags,omitempty"`
	NotFound   bool      `json:"not_found,omitempty"`
	Failures   int       `json:"failures,omitempty"`
	Crowded    bool      `json:"crowded,omitempty"`
	Compressed bool      `json:"compressed,omitempty"`
	Encoding   string    `json:"encoding,omitempty"`
	Value      any       `json:"value"`
}

func describe(in straws.Inspection) entryReport {
	r := entryReport{
		StoreKey: in.StoreKey, State: in.State, Now: in.Now, CreatedAt: in.CreatedAt, NextCheck: in.NextCheck,
		ExpiresAt: in.ExpiresAt, LeaseEnd: in.LeaseEnd, LoadTime: span(in.LoadTime), Size: in.Size, Tags: in.Tags, NotFound: in.NotFound,
		Failures: in.Failures, Crowded: in.Crowded, Compressed: in.Compressed,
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
	value, err := codec.Untyped(data)
	isMsgpack := err == nil
	isJSON := json.Valid(data)
	switch {
	case !isMsgpack && !isJSON && protoFields(data) != nil:
		return "protobuf, by field number", protoFields(data)
	case isMsgpack && isJSON: // a lone digit
		return "msgpack or json", map[string]any{"msgpack": value, "json": json.RawMessage(data)}
	case isMsgpack:
		if page, ok := asPage(value); ok {
			return "an HTTP response", page
		}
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
	if r.Crowded {
		rows = append(rows, "crowded\tinvalidated during a recent load, so at most three loads run at once")
	}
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
	add(r.Failures > 0, "failed loads", fmt.Sprint(r.Failures, " in a row"))
	add(!r.Compressed, "size", fmt.Sprint(r.Size, " bytes"))
	add(r.Compressed, "size", fmt.Sprint(r.Size, " bytes, compressed"))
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
