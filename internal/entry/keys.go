package entry

import (
	"fmt"
	"strconv"
	"strings"
)

// Keyspace names the store keys of one namespace. The namespace holds no colon
// once escaped, and a letter for each use follows it, so no two can collide.
type Keyspace struct {
	Root       string // starts every key, and is the channel for hints
	Generation string
	Deletions  string // where the log of tag deletions has got to
	Census     string // how many processes the fleet has
	// AnyTag is a tag that no entry has. Each invalidation of a tag ends by removing its version.
	AnyTag  string
	entries string
}

// Braces are escaped as well: they would put the namespace in one Cluster slot.
var namespaceEscaper = strings.NewReplacer("%", "%25", ":", "%3A", "{", "%7B", "}", "%7D")

// NewKeyspace returns the keys of a namespace.
func NewKeyspace(namespace string) Keyspace {
	root := "straws:" + namespaceEscaper.Replace(namespace)
	return Keyspace{
		Root: root, Generation: root + ":g", Census: root + ":c", entries: root + ":e:",
		Deletions: root + ":d:{" + root + ":g}", // on the generation's server
		AnyTag:    "{" + root + ":g}",           // likewise
	}
}

// Entry is where the main entry of key is.
func (k *Keyspace) Entry(key string) string { return k.entries + key }

// Tag is where the version of tag is.
func (k *Keyspace) Tag(tag string) string { return k.Root + ":t:" + tag }

// Probe is the nth of the keys that breakers may try a server with.
func (k *Keyspace) Probe(n int) string { return k.Root + ":p:" + strconv.Itoa(n) }

// Marker is the nth of the keys that may hold the marker of a server. That has the first which is its own.
func (k *Keyspace) Marker(n int) string { return k.Root + ":h:" + strconv.Itoa(n) }

var patternEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)

// Pattern returns the pattern for SCAN that matches the keys which go on like rest, after the namespace.
func (k *Keyspace) Pattern(rest string) string { return patternEscaper.Replace(k.Root) + ":" + rest }

// Perishable matches the keys that an invalidation may change: entries, gates and tags.
func (k *Keyspace) Perishable() string { return k.Pattern("[elst]:*") }

// Side is where a variant keeps its entry while another variant holds the main
// one. It hangs on the main entry's id, so whatever removes that reaches both.
func (k *Keyspace) Side(key string, id, variant uint64) string {
	return fmt.Sprintf("%s:s:%016x:%s", k.Root, Mix(id, variant), key)
}

// Gate is where the loads of key are counted while it is crowded.
func (k *Keyspace) Gate(key string) string { return k.Root + ":l:" + key }

// Deletion is where the log has the tags of its nth deletion.
func (k *Keyspace) Deletion(n uint64) string { return k.Deletions + strconv.FormatUint(n, 16) }

// Slot is the nth of the keys that limit the loads of a class. One server has them all.
func (k *Keyspace) Slot(class string, n int) string {
	return fmt.Sprintf("%s:m:{%016x}:%d", k.Root, Mix(Hash(k.Root), Hash(class)), n)
}

// Limit is where the fleet keeps what it has learnt of a class's origin, beside its slots.
func (k *Keyspace) Limit(class string) string {
	return strings.TrimSuffix(k.Slot(class, 0), "0") + "limit"
}

// Waits is where the loader that has this ticket says whose it is waiting for.
func (k *Keyspace) Waits(ticket uint64) string {
	return fmt.Sprintf("%s:w:%016x", k.Root, ticket|Confirmed)
}

// Outline is where tools find the field names of the entries with this shape.
func (k *Keyspace) Outline(shape uint64) string { return fmt.Sprintf("%s:o:%016x", k.Root, shape) }
