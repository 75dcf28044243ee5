package entry

// This file says whose an entry is: of which type and codec, and of which key of a class.

// Shape returns the fingerprint of an entry with these flags, for a type whose
// own is base. A release that does not know the flags leaves such an entry in
// peace, as that of another type.
func (f Flags) Shape(base uint64) uint64 {
	if encoding := f & (FlagExact | FlagCompressed | FlagOwnStale); encoding != 0 {
		return Mix(base, uint64(encoding))
	}
	return base
}

// Has reports whether h is of the type whose own fingerprint is base.
func (h *Header) Has(base uint64) bool { return h.Shape == h.Flags.Shape(base) }

// Shapes is the fingerprints of one type under one codec.
type Shapes struct {
	Current uint64 // that is written
	// Those that were written up to commit 6c747ea, which cover only exported fields. The
	// second is of the default codec's former variant, and for other codecs equals the first.
	Released, ReleasedZoned uint64
}

// Match reports whether h has one of them.
func (s *Shapes) Match(h *Header) bool {
	return h.Has(s.Current) || h.Has(s.Released) || h.Has(s.ReleasedZoned)
}

// Owner tells apart the keys of classes that have one text: it is a hash of the key's type, and
// of all that the text may leave out. It is zero for a key that is only its text.
type Owner uint64

// Admits reports whether a reader that is other may have an entry of o.
func (o Owner) Admits(other Owner) bool { return o == other || o == 0 || other == 0 }
