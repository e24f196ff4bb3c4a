//go:build linux

package main

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"

	"github.com/segmentio/kafka-go"
)

// apache is a real Kafka node, run by the script in deploy/rigs/kafka.
type apache struct {
	address string
	process *process
}

func (s *session) startApache() (broker, error) {
	root, err := output(s.command("go", "list", "-m", "-f", "{{.Dir}}", module))
	if err != nil {
		return nil, err
	}
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}
	addresses, err := freeAddresses(2)
	if err != nil {
		return nil, err
	}
	cmd := s.command(filepath.Join(strings.TrimSpace(root.stdout.String()), "deploy", "rigs", "kafka", "broker"), dir,
		fmt.Sprintf("listeners=PLAINTEXT://%s,CONTROLLER://%s", addresses[0], addresses[1]), "controller.quorum.voters=1@"+addresses[1])
	cmd.Env = append(cmd.Env, "KAFKA_JVM_OPTS=-Xmx1g -XX:TieredStopAtLevel=4")
	a := &apache{address: addresses[0]}
	if a.process, err = start(cmd); err != nil {
		return nil, err
	}
	if err := poll(s.ctx, a.process.done, a.answers); err != nil {
		_ = a.Close()
		return nil, fmt.Errorf("no Apache Kafka (--kafka=embedded needs no Java): %w", errors.Join(err, a.process.err))
	}
	return a, nil
}

func (a *apache) answers() error {
	conn, err := kafka.Dial("tcp", a.address)
	if err != nil {
		return err
	}
	defer conn.Close()
	if brokers, err := conn.Brokers(); err != nil || len(brokers) > 0 {
		return err
	}
	return errors.New("the node lists no broker")
}

func (a *apache) Brokers() string { return a.address }

// Close kills the node, whose data is of no further use.
func (a *apache) Close() error {
	err := a.process.cmd.Process.Kill()
	<-a.process.done
	return err
}

func freeAddresses(n int) ([]string, error) {
	var addresses []string
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer listener.Close()
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses, nil
}
