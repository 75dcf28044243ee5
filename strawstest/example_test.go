package strawstest_test

import (
	"context"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawstest"
)

// exchangeRate is the application's code under test.
func exchangeRate(client *straws.Client, askBank func() float64) (float64, error) {
	return straws.Cache(context.Background(), "rate", func(context.Context) (float64, error) {
		return askBank(), nil
	}, straws.Options{Client: client, MinAge: 4 * time.Minute, MaxAge: 5 * time.Minute})
}

// Three servers read the rate for an hour, which takes milliseconds.
func TestAnHourOfExchangeRates(t *testing.T) {
	sim := strawstest.Sim{Nodes: 3, Faults: strawstest.Faults{Latency: time.Millisecond, ClockSkew: 15 * time.Minute}}
	strawstest.Simulate(t, sim, func(f *strawstest.Fleet) {
		calls, waits := 0, 0
		askBank := func() float64 {
			calls++
			f.Sleep(2 * time.Second)
			return 1.08
		}
		for turn, end := 0, time.Now().Add(time.Hour); time.Now().Before(end); turn++ {
			start := time.Now()
			rate, err := exchangeRate(f.Client(turn%f.Size()), askBank)
			if rate != 1.08 || err != nil {
				t.Errorf("read %d returned %v, %v", turn, rate, err)
			}
			if time.Since(start) > time.Second {
				waits++
			}
			f.Sleep(10 * time.Second)
		}
		if calls != 15 || waits != 15 {
			t.Errorf("the bank was asked %d times and %d reads waited, want one of each every four minutes or so", calls, waits)
		}
	})
}

func ExampleSimulate() {
	// In a test file: whatever goes wrong, every call gets the rate.
	_ = func(t *testing.T) {
		sim := strawstest.Sim{Seeds: 100, Faults: strawstest.Faults{Latency: 5 * time.Millisecond, ErrorRate: 0.1}}
		strawstest.Simulate(t, sim, func(f *strawstest.Fleet) {
			for node := range f.Size() {
				f.Go(func() {
					for range 60 {
						if rate, err := exchangeRate(f.Client(node), func() float64 { return 1.08 }); rate != 1.08 {
							t.Errorf("the rate is %v, %v", rate, err)
						}
						f.Sleep(time.Minute)
					}
				})
			}
		})
	}
}
