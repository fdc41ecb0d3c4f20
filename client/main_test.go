package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringback-dev/ringback/client"
	"github.com/ringback-dev/ringback/internal/app/config"
	"github.com/ringback-dev/ringback/internal/cli"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const adminKey = "an-admin-key-for-the-tests"

// TestMain runs the tests and examples against a real `ringback up`, which is a second copy of the test binary.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "up" {
		os.Exit(cli.Main())
	}
	if err := runWithServer(m); err != nil {
		log.Fatal(err)
	}
}

func runWithServer(m *testing.M) error {
	dir, err := os.MkdirTemp("", "ringback-client")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	server := exec.Command(os.Args[0], "up", "--data-dir", dir, "--log-level", "error",
		"--grpc-addr", "127.0.0.1:0", "--http-addr", "127.0.0.1:0", "--ops-addr", "127.0.0.1:0")
	server.Env, server.Stderr = []string{"RINGBACK_ADMIN_KEY=" + adminKey}, os.Stderr
	if err := server.Start(); err != nil {
		return fmt.Errorf("start the server: %w", err)
	}
	defer func() { _, _ = server.Process.Kill(), server.Wait() }()

	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	for err := setUp(ctx, dir); err != nil; err = setUp(ctx, dir) {
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("wait for the server: %w", err)
		}
	}
	m.Run()
	return nil
}

// setUp creates the tenant acme and sets the variables that the examples read. It fails until the server is ready.
func setUp(ctx context.Context, dir string) error {
	addr, err := config.SecretFile(filepath.Join(dir, config.GRPCAddrFile))
	if err != nil {
		return err
	}
	c, err := client.New(client.Config{Addr: addr.Reveal(), Key: adminKey, Plaintext: true})
	if err != nil {
		return err
	}
	defer c.Close()
	_, err = c.Admin.CreateTenant(ctx, &pb.CreateTenantRequest{Tenant: &pb.Tenant{Id: "acme"}})
	return errors.Join(err, os.Setenv("RINGBACK_GRPC_ADDR", addr.Reveal()), os.Setenv("RINGBACK_KEY", adminKey))
}
