// Package servers has the tests of real Redis set-ups: they start servers on loopback,
// and freeze, fill and kill them. They run only if STRAWS_SLOW is set.
package servers
