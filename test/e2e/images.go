package main

import (
	"cmp"
	"context"
	"errors"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// images builds the images, and gets them to the cluster.
type images struct {
	dir      string
	registry string
	load     string // The shell command that takes an archive.
	// The tags of this checkout, of the same code under another version, and of the first release. They differ between
	// runs, because a cluster may still have an earlier run's images.
	current, next, released string
}

func newImages(dir string) (*images, error) {
	registry, load := os.Getenv("E2E_REGISTRY"), os.Getenv("E2E_LOAD")
	if (registry == "") == (load == "") {
		return nil, errors.New("set either E2E_REGISTRY to a registry that the cluster can pull from, " +
			"or E2E_LOAD to a command that loads an image archive, such as 'kind load image-archive'")
	}
	run := "e2e-" + strconv.FormatInt(time.Now().Unix(), 10)
	return &images{
		dir: dir, registry: registry, load: load, current: run + "-1", next: run + "-2", released: run + "-released",
	}, nil
}

func (i *images) repository(name string) string { return cmp.Or(i.registry, "localhost") + "/" + name }

func (i *images) build(ctx context.Context, name, source, tag string) error {
	log.Printf("building %s:%s", name, tag)
	archive := filepath.Join(i.dir, name+"-"+tag+".tar")
	_, err := command(ctx, "", "test/e2e/images", name, tag, archive, source)
	if err == nil && i.load != "" {
		_, err = command(ctx, "", "sh", "-c", i.load+` "$0"`, archive)
	}
	return err
}
