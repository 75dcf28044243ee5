package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
)

func TestDoctorSaysWhyAServerTakesNoWrites(t *testing.T) {
	t.Parallel()
	for want, test := range map[string]struct {
		spoil func(*servers.Server)
		words string
	}{
		"read-only":   {(*servers.Server).Demote, "replica, and takes no writes"},
		"policy full": {func(s *servers.Server) { s.Do("config", "set", "maxmemory", "1") }, "is full"},
		"writes":      {func(s *servers.Server) { s.Do("config", "set", "min-replicas-to-write", "1") }, "NOREPLICAS"},
	} {
		server := servers.Start(t)
		test.spoil(server)
		d := callJSON[diagnosis](t, "doctor", "--redis", "redis://"+server.Addr)
		// Redis 8 refuses a subscription too when it is full.
		d.Findings = slices.DeleteFunc(d.Findings, func(f finding) bool { return strings.Contains(f.Detail, "SUBSCRIBE while it is full") })
		if holds(t, d.text(), test.words); checks(d) != want {
			t.Errorf("it found %q, want %q", checks(d), want)
		}
	}
}

func TestDoctorBlamesARightOnlyWhereOneIsMissing(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	for _, test := range []struct{ command, refusal, check, words string }{
		{"eval", "NOPERM User valkey-app has no permissions to run the 'eval' command", "scripts", "Grant +eval"},
		{"eval", "NOPERM No permissions to access a key", "commands", "Grant ~straws:*"},
		{"eval", "ERR unknown command 'eval'", "scripts", "did not run a script: ERR unknown command"},
		{"subscribe", "NOPERM User channel has no permissions to run the 'subscribe' command", "channels", "Grant +subscribe."},
		{"subscribe", "NOPERM No permissions to access a channel", "channels", "Grant &straws:*."},
		{"subscribe", "OOM command not allowed when used memory > 'maxmemory'.", "hints", "while it is full"},
		{"subscribe", "ERR unsupported command", "hints", "SUBSCRIBE failed: ERR unsupported command"},
		{"info", "ERR unsupported command", "unchecked", "Let scripts run INFO"},
	} {
		addr := servers.NewMock(t, server.Addr, func(args []string) string {
			return map[bool]string{true: "-" + test.refusal + "\r\n"}[args[0] == test.command]
		})
		d := callJSON[diagnosis](t, "doctor", "--redis", "redis://"+addr)
		if holds(t, d.text(), test.words); checks(d) != test.check || strings.Contains(d.text(), "Grant") != strings.HasPrefix(test.refusal, "NOPERM") {
			t.Errorf("after %q it says:\n%s", test.refusal, d.text())
		}
	}
}

func TestDoctorShowsAFailover(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	use := func(keep bool) {
		c, err := straws.New(straws.Config{
			Store: straws.NewRedisStore(server.Client()), Namespace: "shop", KeepAfterFailover: keep,
			StoreTimeout: time.Minute, Logger: slog.New(slog.DiscardHandler),
		})
		must(t, err)
		must(t, straws.Set(ctx, "k", "v", straws.Options{Client: c}))
		servers.Eventually(t, "it has looked", func() bool { return !keep || c.Stats().Failovers > 0 })
		must(t, c.Close())
	}
	says := func(words string) {
		t.Helper()
		holds(t, call(t, 0, "doctor", "--redis", "redis://"+server.Addr), words)
	}
	use(false)
	says("No findings")
	server.Do("save")
	server.Kill()
	server.Restart()
	says(`since a client of "straws:shop" last used it`)
	use(true)
	says("They kept its values")
	use(false)
	says("They removed its values")
}

// selfSigned makes a certificate for 127.0.0.1 and "cache.test", which is its own authority.
func selfSigned(t *testing.T) (certFile, keyFile, bothFile string) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	dir := t.TempDir()
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: filepath.Base(dir)}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, DNSNames: []string{"cache.test"},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	cert, key := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	write := func(name string, data []byte) string {
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		return filepath.Join(dir, name)
	}
	return write("cert.pem", cert), write("key.pem", key), write("both.pem", slices.Concat(cert, key))
}

func TestEveryCommandCanShowAClientCertificate(t *testing.T) {
	t.Parallel()
	cert, key, both := selfSigned(t)
	_, _, stranger := selfSigned(t)
	server := servers.Start(t)
	var addr string
	servers.Eventually(t, "the server has a port for TLS", func() bool { // another test may take it first
		port := servers.FreePort()
		addr = "127.0.0.1:" + port
		for _, setting := range [][2]string{{"tls-cert-file", cert}, {"tls-key-file", key}, {"tls-ca-cert-file", cert}} {
			server.Do("config", "set", setting[0], setting[1])
		}
		return server.Client().ConfigSet(ctx, "tls-port", port).Err() == nil
	})
	secure, plain := "--redis=rediss://"+addr, "--redis=redis://"+addr

	for words, command := range map[string][]string{
		"No findings": {"doctor", "--busiest", "10ms"}, "state absent": {"inspect", "k"}, `the key "k"`: {"delete", "k"}, `the tag "t"`: {"delete-tag", "t"},
	} {
		holds(t, call(t, 0, append(command, secure, "--cacert", cert, "--cert", cert, "--key", key)...), words)
	}
	for _, flags := range [][]string{
		{plain, "--tls", "--cacertdir", filepath.Dir(cert), "--cert", both},
		{plain, "--insecure", "--cert", both},
		{secure, "--cacert", cert, "--cert", both, "--sni", "cache.test"},
	} {
		holds(t, call(t, 0, append([]string{"doctor"}, flags...)...), "No findings")
	}
	for words, flags := range map[string][]string{
		"give --cert and --key":       {secure, "--cacert", cert},
		"authority with --cacert":     {plain, "--tls"},
		"certificate with --sni":      {secure, "--cacert", cert, "--cert", both, "--sni", "other.test"},
		"cannot reach Redis":          {secure, "--cacert", cert, "--cert", stranger},
		"--cacert: no certificate":    {secure, "--cacert", key},
		"--cacertdir: no certificate": {secure, "--cacertdir", t.TempDir()},
		"--cert and --key: no such":   {secure, "--cert", "redis://:hunter2@x"},
	} {
		holds(t, call(t, 1, append([]string{"doctor"}, flags...)...), words)
	}
	holds(t, call(t, 2, "doctor", secure, "--key", key), "--key needs --cert")
}
