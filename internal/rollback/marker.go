package rollback

import (
	"encoding/json"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// Life is a stretch of time in which one server takes writes and loses none. It ends with the
// server's process, and when the server becomes a replica.
type Life struct {
	// Sign is a word that a client has taught the server's process. Any client can ask for that.
	Sign string `json:"sign"`

	// These are empty for a client that the server does not tell.
	Run    string `json:"run,omitempty"`    // names the process
	Stream string `json:"stream,omitempty"` // names the writes that it sends to replicas
	Parent string `json:"parent,omitempty"` // the stream that it followed until it was promoted
}

// Continues reports whether a server that is in life l is still in the earlier one. A server
// may start another stream, and forget its parent, without any loss.
func (l Life) Continues(earlier Life) bool {
	if l.Run == "" || earlier.Run == "" {
		return l.Sign != "" && l.Sign == earlier.Sign
	}
	return l.Run == earlier.Run && (l.Parent == "" || l.Parent == earlier.Parent)
}

// Standing is what a server says of itself.
type Standing struct {
	Life
	Replica bool
	// Offset and ParentOffset are how many bytes of each stream it has.
	Offset, ParentOffset int64
}

// tookAllOf reports whether s was promoted with every write that old took in a life of its own.
func (s Standing) tookAllOf(old Standing, life Life) bool {
	if !old.Replica || old.Run != life.Run || life.Stream == "" || s.Parent != life.Stream {
		return false
	}
	if old.Stream == life.Stream { // it has yet to follow s
		return old.Offset == s.ParentOffset
	}
	return old.Parent == life.Stream && old.ParentOffset == s.ParentOffset
}

// State is what has been done about the start of a life.
type State string

// The states.
const (
	Adopted    State = "adopted"     // nothing, since no earlier life was known
	HandedOver State = "handed over" // nothing, since no write was lost
	Kept       State = "kept"        // nothing, since the client would rather have old values
	Voiding    State = "voiding"     // a client is removing what may have come back
	Voided     State = "voided"      // and has finished
)

// A marker has to outlast the entries, even if the fleet is idle.
const markerTTL, renewAfter = 400 * 24 * time.Hour, 24 * time.Hour

// Marker is the record, on each server, of the life in which that took the namespace's writes. Snapshots
// and replicas carry it along with those, so a server that has another's marker may lack the latest of them.
type Marker struct {
	Revision uint64 `json:"revision,string"` // random, and first, so that each marker has a head of its own
	Life
	State State        `json:"state"`
	Since entry.Millis `json:"since"` // when the life was first seen
	// Shard is the name of the server in a store that has several.
	Shard string `json:"shard,omitempty"`
	// Others is the numbers of the markers on the other servers behind the same address; nil until somebody has looked.
	Others []int `json:"others,omitzero"`
	// Cursor is how far the voiding has got.
	Cursor uint64 `json:"cursor,omitempty,string"`
	// Elapsed is the time from the start of the voiding, or else from the first marker of the life, to this
	// marker. With the time to live, it tells how long ago that was whatever the clocks say.
	Elapsed entry.Millis `json:"elapsed,omitempty"`
}

// ParseMarker returns the marker in data. That has no State if there is none. Damage makes it the marker of no server.
func ParseMarker(data []byte) (m Marker) {
	if len(data) > 0 && (json.Unmarshal(data, &m) != nil || m.State == "") {
		return Marker{State: Adopted}
	}
	return m
}

// Encode returns m as it is stored.
func (m Marker) Encode() []byte {
	data, _ := json.Marshal(m) // nothing in it can fail
	return data
}
