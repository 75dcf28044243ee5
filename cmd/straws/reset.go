package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

// reset is the result of the command of that name.
type reset struct {
	Namespace string `json:"namespace"`
	InUse     bool   `json:"namespace_in_use"`
}

var errNotConfirmed = errors.New("nothing was reset; answer yes, or give --yes")

func declareReset(flags *flag.FlagSet) action {
	yes := flags.Bool("yes", false, "do not ask first")
	return declareOnClient(flags, func(ctx context.Context, t target, _ []string) (report, error) {
		r := reset{t.namespace, t.inUse(ctx)}
		question := fmt.Sprintf("This invalidates every value in the namespace %q, and the fleet will load them all again.\n", r.Namespace)
		if !r.InUse {
			question += unusedNamespace(r.Namespace)
		}
		if !*yes && !confirm(ctx, t.progress, question+"Reset it? [y/N] ") {
			return nil, errNotConfirmed
		}
		return r, t.client.Reset(ctx)
	})
}

// confirm asks on out, and reads the answer from the standard input.
func confirm(ctx context.Context, out io.Writer, question string) bool {
	_, _ = io.WriteString(out, question) // nobody says yes to what they have not seen
	in := bufio.NewReader(os.Stdin)
	answers := make(chan string, 1)
	go func() { // an interrupt does not end the read
		answer, _ := in.ReadString('\n')
		answers <- answer
	}()
	var answer string
	select {
	case answer = <-answers:
	case <-ctx.Done():
	}
	if !strings.HasSuffix(answer, "\n") {
		_, _ = io.WriteString(out, "\n")
	}
	return slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(answer)))
}

func (r reset) text() string {
	if !r.InUse {
		return unusedNamespace(r.Namespace)
	}
	return fmt.Sprintf("reset the namespace %q; every process follows within a second\n", r.Namespace)
}
