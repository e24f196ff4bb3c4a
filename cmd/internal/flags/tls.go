package flags

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// TLS builds a client's configuration from PEM files, any of which may be "". Errors name the
// flags as prefix followed by -ca, -cert or -key.
func TLS(prefix, ca, cert, key, serverName string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: serverName}
	if ca != "" {
		pem, err := readText(ca)
		if err != nil {
			return nil, fmt.Errorf("%s-ca: %w", prefix, err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(pem)) {
			return nil, fmt.Errorf("%s-ca: %s holds no PEM certificate", prefix, ca)
		}
	}
	if cert+key != "" {
		if _, err := certificate(prefix, cert, key); err != nil {
			return nil, err
		}
		// Read at each handshake, so that a renewed certificate needs no restart.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return certificate(prefix, cert, key)
		}
	}
	return config, nil
}

func certificate(prefix, certFile, keyFile string) (*tls.Certificate, error) {
	if certFile == "" {
		return nil, fmt.Errorf("%s-key needs %[1]s-cert", prefix)
	}
	cert, err := readText(certFile)
	if err != nil {
		return nil, fmt.Errorf("%s-cert: %w", prefix, err)
	}
	key := cert
	if keyFile != "" {
		if key, err = readText(keyFile); err != nil {
			return nil, fmt.Errorf("%s-key: %w", prefix, err)
		}
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("%s-cert and %[1]s-key: %w", prefix, err)
	}
	return &pair, nil
}
