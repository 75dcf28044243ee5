package servers_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/drawstraws/straws/internal/servers"
)

const (
	peerDir = "internal/servers/testdata/peer"
	release = "6c747ea"
)

func run(t *testing.T, dir string, command ...string) {
	t.Helper()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%q: %v\n%s", command, err, out)
	}
}

// build returns the peer program, built on the source tree at root. Without its
// paths, the build cache knows a release again in another directory.
func build(t *testing.T, root string) string {
	binary := filepath.Join(t.TempDir(), "peer")
	run(t, root, "go", "build", "-buildvcs=false", "-trimpath", "-o", binary, "./"+peerDir)
	return binary
}

// checkOut returns the source tree of a release, with the peer program in it.
func checkOut(t *testing.T, commit string) string {
	if err := exec.Command("git", "cat-file", "-e", commit).Run(); err != nil && os.Getenv("STRAWS_REQUIRE_REDIS") == "" {
		t.Skipf("the history of %s is not here: %v", commit, err)
	}
	root := t.TempDir()
	run(t, "../..", "git", "archive", "-o", filepath.Join(root, "tree.tar"), commit)
	run(t, root, "tar", "xf", "tree.tar", "--exclude", peerDir)
	if err := os.CopyFS(filepath.Join(root, peerDir), os.DirFS("testdata/peer")); err != nil {
		t.Fatal(err)
	}
	return root
}

type peer struct {
	*testing.T
	input  io.Writer
	output *bufio.Scanner
}

func startPeer(t *testing.T, binary, addr string) *peer {
	cmd := exec.Command(binary, addr)
	cmd.Stderr = os.Stderr
	input, _ := cmd.StdinPipe() // Start reports a failure
	output, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	return &peer{t, input, bufio.NewScanner(output)}
}

func (p *peer) send(line string) { _, _ = fmt.Fprintln(p.input, line) } // a dead peer gives no answer

func (p *peer) answer() string {
	p.output.Scan()
	return p.output.Text()
}

func (p *peer) ask(line string) string {
	p.send(line)
	return p.answer()
}

func (p *peer) expect(line, want string) {
	p.Helper()
	if got := p.ask(line); got != want {
		p.Fatalf("%q gave %q, want %q", line, got, want)
	}
}

// shares checks that this build takes the values of the release, and waits for its loads.
func shares(t *testing.T, server *servers.Server, released, today *peer) {
	rdb := server.Client()
	released.expect("Set set first", "<nil>")
	today.expect("get set second", "first")
	for _, kind := range []string{"get", "exact", "compressed", "class", "page"} {
		released.expect(kind+" "+kind+" first", "first")
		today.expect(kind+" "+kind+" second", "first")
	}

	servers.Eventually(t, "both listen", func() bool { return rdb.PubSubNumSub(t.Context(), "straws:test").Val()["straws:test"] == 2 })
	released.expect("hold ticket first", "loading")
	servers.Commands(t, rdb)
	today.send("get ticket second")
	reads := 0
	servers.Eventually(t, "the waiter polls", func() bool {
		counts, _ := servers.Commands(t, rdb)
		reads += counts["get"] + counts["mget"]
		return reads > 3
	})
	released.expect("", "first")
	if got := today.answer(); got != "first" {
		t.Fatalf("the waiter got %q, want the holder's value", got)
	}
	today.expect("sideKeyReads", "0")
}

// leavesAlone checks that the release keeps values of its own beside those of this build.
func leavesAlone(today, released *peer) {
	for _, kind := range []string{"get", "exact", "compressed", "class", "page"} {
		today.expect(kind+" "+kind+"Apart first", "first")
		released.expect(kind+" "+kind+"Apart second", "second")
		today.expect(kind+" "+kind+"Apart third", "first")
		released.expect(kind+" "+kind+"Apart third", "second")
	}
}

// obeys checks that b obeys the invalidations of a.
func obeys(t *testing.T, a, b *peer) {
	for _, op := range []string{"Delete", "Set", "MarkStale", "DeleteTag", "Reset"} {
		b.expect("hold void"+op+" old", "loading")
		a.expect(op+" void"+op+" new", "<nil>")
		b.expect("", "old")
		a.expect("get void"+op+" new", "new")

		servers.Eventually(t, "there is a copy", func() bool {
			before := b.ask("localHits")
			b.expect("get copy"+op+" old", "old")
			return b.ask("localHits") != before
		})
		a.expect(op+" copy"+op+" new", "<nil>")
		servers.Eventually(t, op+" reaches the copy", func() bool { return b.ask("get copy"+op+" new") == "new" })
	}
	a.expect("badEntries", "0")
	b.expect("badEntries", "0")
}

// obeysFeatures is obeys for pages, added tags, limits and the gate.
func obeysFeatures(a, b *peer) {
	b.expect("page posted first", "first")
	a.expect("DeleteTag", "<nil>")
	b.expect("page posted second", "second")
	a.expect("post posted done", "done")
	b.expect("page posted third", "third")

	b.expect("addTag added old", "loading")
	a.expect("DeleteTag", "<nil>")
	b.expect("", "old")
	a.expect("get added new", "new")

	b.expect("get marked old", "old")
	a.expect("MarkTagStale", "<nil>")
	servers.Eventually(b, "the mark sets off a refresh", func() bool { return b.ask("get marked new") == "new" })

	a.expect("occupySlot one 1m", "began")
	b.expect("occupySlot another 300ms", "waits")

	for _, p := range []*peer{a, b, a} { // the first load, and the two that the gate lets through
		p.expect("occupy stormy 1m", "began")
		p.expect("Delete stormy", "<nil>")
	}
	b.expect("occupy stormy 300ms", "waits")

	b.expect("badEntries", "0")
}

func TestAFleetMayMixThisBuildWithTheRelease(t *testing.T) {
	servers.Start(t) // skip before building, if there is no Redis
	today := build(t, "../..")
	released := build(t, checkOut(t, release))
	for name, test := range map[string]func(t *testing.T, server *servers.Server, released, today *peer){
		"the release leads": func(t *testing.T, server *servers.Server, released, today *peer) {
			shares(t, server, released, today)
			obeys(t, released, today)
			obeysFeatures(released, today)
		},
		"the release follows": func(t *testing.T, _ *servers.Server, released, today *peer) {
			leavesAlone(today, released)
			obeys(t, today, released)
			obeysFeatures(today, released)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := servers.Start(t)
			test(t, server, startPeer(t, released, server.Addr), startPeer(t, today, server.Addr))
		})
	}
}
