package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
)

// tlsFlags are named as in redis-cli. Each of them turns TLS on, as rediss:// does.
type tlsFlags struct {
	on, insecure              bool
	caFile, caDir             string
	certFile, keyFile, server string
}

func (f *tlsFlags) declare(flags *flag.FlagSet) {
	flags.BoolVar(&f.on, "tls", false, "connect with TLS; so do rediss:// and each of the other flags for TLS")
	flags.StringVar(&f.caFile, "cacert", "", "TLS: trust the authorities in this `FILE` in place of the system's")
	flags.StringVar(&f.caDir, "cacertdir", "", "TLS: trust the authorities in this `DIR` in place of the system's")
	flags.StringVar(&f.certFile, "cert", "", "TLS: show the client certificate in this `FILE`")
	flags.StringVar(&f.keyFile, "key", "", "TLS: the `FILE` with its private key (default that of --cert)")
	flags.StringVar(&f.server, "sni", "", "TLS: ask for the server of this `NAME`, and expect it in the certificate")
	flags.BoolVar(&f.insecure, "insecure", false, "TLS: do not check the server's certificate")
}

// apply returns the configuration of the URL, which may be nil, with the flags' changes.
func (f *tlsFlags) apply(config *tls.Config) (_ *tls.Config, err error) {
	if *f == (tlsFlags{}) {
		return config, nil
	}
	config = cmp.Or(config, &tls.Config{MinVersion: tls.VersionTLS12})
	config.ServerName = cmp.Or(f.server, config.ServerName)
	config.InsecureSkipVerify = f.insecure || config.InsecureSkipVerify
	if f.caFile != "" || f.caDir != "" {
		if config.RootCAs, err = f.authorities(); err != nil {
			return nil, err
		}
	}
	switch {
	case f.certFile != "":
		pair, err := tls.LoadX509KeyPair(f.certFile, cmp.Or(f.keyFile, f.certFile))
		if err != nil {
			return nil, badFile("--cert and --key", err)
		}
		// It is shown whichever authorities the server names, so that a wrong one is refused as such.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	case f.keyFile != "":
		return nil, usageError("--key needs --cert")
	}
	return config, nil
}

var errNoCertificate = errors.New("no certificate in PEM form")

func (f *tlsFlags) authorities() (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if f.caFile != "" {
		if data, err := os.ReadFile(f.caFile); !pool.AppendCertsFromPEM(data) {
			return nil, badFile("--cacert", cmp.Or(err, errNoCertificate))
		}
	}
	if f.caDir == "" {
		return pool, nil
	}
	files, err := os.ReadDir(f.caDir)
	var found bool
	for _, file := range files {
		data, _ := os.ReadFile(filepath.Join(f.caDir, file.Name())) // not all that is there is a certificate
		found = pool.AppendCertsFromPEM(data) || found
	}
	if !found {
		return nil, badFile("--cacertdir", cmp.Or(err, errNoCertificate))
	}
	return pool, nil
}

// badFile leaves the path out, which may be a misplaced URL.
func badFile(flags string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("reading %s: %w", flags, err)
}

// advice returns what may help against err, from a connection that failed.
func (f *tlsFlags) advice(secure bool, err error) string {
	_, unknown := errors.AsType[x509.UnknownAuthorityError](err)
	_, misnamed := errors.AsType[x509.HostnameError](err)
	switch {
	case unknown:
		return "; name the server's authority with --cacert"
	case misnamed:
		return "; give the name in its certificate with --sni"
	case secure && f.certFile == "" && hungUp(err):
		return "; if the server asks for a client certificate, give --cert and --key"
	}
	return ""
}

// hungUp reports whether a server ended a connection that it had accepted. In TLS
// 1.3 its reason comes after the handshake, and may be lost with the connection.
func hungUp(err error) bool {
	netErr, ok := errors.AsType[*net.OpError](err)
	return errors.Is(err, io.EOF) || ok && netErr.Op != "dial" && !netErr.Timeout()
}
