//go:build unix

package servers_test

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// process is another OS process.
type process struct {
	*os.Process
	input io.Writer
	lines *bufio.Scanner
}

func (p *process) says(t *testing.T, want string) {
	t.Helper()
	p.lines.Scan()
	rig.Equal(t, "the process's output", p.lines.Text(), want)
}

// startProcess returns once the process has said its first words.
func startProcess(t *testing.T, variable, addr, words string) *process {
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), variable+"="+addr), os.Stderr
	input, err := cmd.StdinPipe()
	rig.Must(t, err)
	output, err := cmd.StdoutPipe()
	rig.Must(t, err)
	rig.Must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() }) // it may have ended by itself
	p := &process{Process: cmd.Process, input: input, lines: bufio.NewScanner(output)}
	p.says(t, words)
	return p
}

func TestAHolderThatIsKilledOrStoppedIsReplacedOnce(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		for _, during := range []string{"a cold load", "a refresh"} {
			t.Run(signal.String()+" during "+during, func(t *testing.T) {
				t.Parallel()
				server := servers.Start(t)
				f, o := rig.At(t, server.Addr), &rig.Origin{}
				clients := f.Clients(4)
				if during == "a refresh" {
					rig.Must(t, straws.Set(ctx, "k", "old", rig.With(clients[0], holderOptions)))
					time.Sleep(holderOptions.MinAge + 10*time.Millisecond)
				}
				holder := startProcess(t, holderVariable, server.Addr, "load_started")
				rig.Must(t, holder.Signal(signal))

				var readers []func() (string, error)
				f.Until("the value is replaced", func() bool {
					for _, c := range clients {
						readers = append(readers, rig.Async(ctx, "k", o.Load, straws.Options{Client: c, MaxAge: time.Hour, Grace: time.Second}))
					}
					return f.State(clients[0], "k").State == "fresh" && o.Loads.Load() > 0
				})
				for _, read := range readers {
					if got, err := read(); err != nil || got != "v1" && got != "old" {
						t.Fatalf("a reader got %q, %v", got, err)
					}
				}
				rig.Equal(t, "takeovers", rig.Total(clients, func(s straws.Stats) uint64 { return s.LeasesTakenOver }), 1)
				if during == "a refresh" {
					rig.Equal(t, "misses", rig.Total(clients, rig.Misses), 0)
				}

				if signal == syscall.SIGSTOP {
					rig.Must(t, holder.Signal(syscall.SIGCONT))
					_, err := io.WriteString(holder.input, "\n")
					rig.Must(t, err)
					holder.says(t, "commit_refused")
					holder.says(t, "the holder's <nil>")
				}
				f.Holds("v1", "k", clients[0])
				rig.Equal(t, "loads", o.Loads.Load(), 1)
			})
		}
	}
}

func TestAThawedProcessDoesNotServeACopyThatWasDeleted(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	f := rig.At(t, server.Addr)
	readers := make([]*process, 6) // without the check, most of them would lose the race with their hints
	for i := range readers {
		p := startProcess(t, readerVariable, server.Addr, "ready")
		f.Until("it has a copy", func() bool {
			_, err := io.WriteString(p.input, "old\n")
			return err == nil && p.lines.Scan() && p.lines.Text() == "old <nil> 1"
		})
		rig.Must(t, p.Signal(syscall.SIGSTOP))
		readers[i] = p
	}
	time.Sleep(time.Second)
	rig.Must(t, f.Client().Delete(ctx, "k"))
	for _, p := range readers {
		_, err := io.WriteString(p.input, "new\n")
		rig.Must(t, errors.Join(err, p.Signal(syscall.SIGCONT)))
		p.says(t, "new <nil> 0")
	}
}
