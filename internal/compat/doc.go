// Package compat holds the tests that run today's build beside the released
// ones, on one Redis. It has no code of its own.
package compat
