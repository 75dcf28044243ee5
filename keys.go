package straws

import (
	"fmt"
	"strconv"
	"strings"
)

// maxKeyBytes bounds keys, tags and namespaces.
const maxKeyBytes = 16 << 10

// keyspace names the store keys of one namespace. The namespace holds no colon
// once escaped, and a letter for each use follows it, so no two can collide.
type keyspace struct {
	channel    string // for hints
	generation string
	entries    string
}

// Braces are escaped as well: they would put the namespace in one Cluster slot.
var namespaceEscaper = strings.NewReplacer("%", "%25", ":", "%3A", "{", "%7B", "}", "%7D")

func newKeyspace(namespace string) keyspace {
	root := "straws:" + namespaceEscaper.Replace(namespace)
	return keyspace{channel: root, generation: root + ":g", entries: root + ":e:"}
}

func (k *keyspace) entry(key string) string { return k.entries + key }
func (k *keyspace) tag(tag string) string   { return k.channel + ":t:" + tag }
func (k *keyspace) probe(n int) string      { return k.channel + ":p:" + strconv.Itoa(n) }

// side is where a variant keeps its entry while another variant holds the main
// one. It hangs on the main entry's id, so whatever removes that reaches both.
func (k *keyspace) side(key string, id, variant uint64) string {
	return fmt.Sprintf("%s:s:%016x:%s", k.channel, mix(id, variant), key)
}

func checkKeys(what string, keys ...string) error {
	for _, key := range keys {
		if len(key) > maxKeyBytes {
			return fmt.Errorf("%w: a %s of %d bytes, where the limit is %d", ErrTooLarge, what, len(key), maxKeyBytes)
		}
	}
	return nil
}
