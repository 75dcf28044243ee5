package redisconn

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

// trials returns the seconds from now at which f asks for a trial, none of which works.
func trials(t *testing.T, f *Feature, span time.Duration) (at []int) {
	for second := range int(span.Seconds()) {
		for range 2 {
			if use, try := f.Plan(); use {
				t.Fatal("it is used without a trial that has worked")
			} else if try {
				at = append(at, second)
			}
		}
		time.Sleep(time.Second)
	}
	return at
}

func TestAFeatureIsUsedFromATrialThatWorksUntilItFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var f Feature
		if got, want := fmt.Sprint(trials(t, &f, 40*time.Minute)), "[0 1 3 7 15 31 63 127 255 511 1023 1623 2223]"; got != want {
			t.Errorf("trials at %s, want %s", got, want)
		}
		f.Worked()
		time.Sleep(time.Hour)
		if use, try := f.Plan(); !use || try {
			t.Errorf("after a trial that worked: use %t, try %t", use, try)
		}
		f.Failed()
		if got, want := fmt.Sprint(trials(t, &f, 5*time.Second)), "[0 1 3]"; got != want {
			t.Errorf("after an error, trials at %s, want %s", got, want)
		}
	})
}
