package allowlist

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	"golang.org/x/sync/errgroup"
)

// imageFiles holds what docker save writes, or an OCI layout.
type imageFiles interface {
	open(name string) (io.ReadCloser, error)
}

type directory struct{ fs.FS }

func (d directory) open(name string) (io.ReadCloser, error) { return d.Open(name) }

type dockerManifest []struct{ Layers []string }

// ociManifest is an image's manifest, or an index of them.
type ociManifest struct{ Manifests, Layers []descriptor }

type descriptor struct{ MediaType, Digest string }

func (d descriptor) blob() string { return "blobs/" + strings.Replace(d.Digest, ":", "/", 1) }

func readManifest[T any](files imageFiles, name string) (manifest T, err error) {
	file, err := files.open(name)
	if err != nil {
		return manifest, err
	}
	defer file.Close()
	if err := json.NewDecoder(io.LimitReader(file, 16<<20)).Decode(&manifest); err != nil {
		return manifest, fmt.Errorf("%q: %w", name, err)
	}
	return manifest, nil
}

func isImage(files imageFiles) bool {
	docker, _ := readManifest[dockerManifest](files, "manifest.json")
	_, notOCI := readManifest[struct{}](files, "oci-layout")
	return notOCI == nil || len(docker) > 0 && len(docker[0].Layers) > 0
}

// imagesIn returns each image's layers, lowest first.
func imagesIn(files imageFiles) (images [][]string, err error) {
	if docker, _ := readManifest[dockerManifest](files, "manifest.json"); len(docker) > 0 {
		for _, image := range docker {
			images = append(images, image.Layers)
		}
		return images, nil
	}
	seen := make(map[string]bool)
	for queue := []string{"index.json"}; len(queue) > 0; queue = queue[1:] {
		manifest, err := readManifest[ociManifest](files, queue[0])
		// An index also names the platforms that were not saved.
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for _, d := range manifest.Manifests {
			if !seen[d.Digest] {
				queue, seen[d.Digest] = append(queue, d.blob()), true
			}
		}
		var layers []string
		for _, d := range manifest.Layers {
			// Attestations and signatures are stored as layers too.
			if strings.Contains(d.MediaType, "tar") {
				layers = append(layers, d.blob())
			}
		}
		if layers != nil {
			images = append(images, layers)
		}
	}
	if images == nil {
		return nil, errors.New("the OCI layout holds no image")
	}
	return images, nil
}

// readImage reads each layer once, in parallel, and lists what a container of each image would see.
func (b *builder) readImage(ctx context.Context, files imageFiles) error {
	images, err := imagesIn(files)
	if err != nil {
		return err
	}
	layers := make(map[string]*tree)
	group, ctx := errgroup.WithContext(ctx)
	for _, image := range images {
		for _, name := range image {
			if layers[name] != nil {
				continue
			}
			layer := new(tree)
			layers[name] = layer
			b.start(group, func() error {
				file, err := files.open(path.Clean(name))
				if err == nil {
					defer file.Close()
					*layer, err = b.readTar(ctx, file)
				}
				if err != nil {
					return fmt.Errorf("layer %q: %w", name, err)
				}
				return nil
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for _, image := range images {
		merged := make(tree)
		for _, name := range image {
			merged.stack(*layers[name])
		}
		merged.eachFile(b.add)
	}
	return nil
}

const (
	whiteout       = ".wh."
	opaqueWhiteout = ".wh..wh..opq"
)

// stack applies a layer on top of t.
func (t tree) stack(layer tree) {
	// emptied holds the paths under which nothing of the lower layers is left.
	emptied, added := make(map[string]bool), make(tree)
	var removed []string
	for name, n := range layer {
		switch dir, base := path.Dir(name), path.Base(name); {
		case base == opaqueWhiteout:
			emptied[dir] = true
		case strings.HasPrefix(base, whiteout):
			name = path.Join(dir, base[len(whiteout):])
			emptied[name], removed = true, append(removed, name)
		default:
			if n.digests == nil && n.linkTo != "" {
				n.digests = t[n.linkTo].digests
			}
			if added[name] = n; !n.directory {
				emptied[name] = true
			}
		}
	}
	for _, name := range removed {
		delete(t, name)
	}
	for name := range t {
		for dir := name; dir != "/"; {
			if dir = path.Dir(dir); emptied[dir] {
				delete(t, name)
				break
			}
		}
	}
	for name, n := range added {
		t[name] = n
	}
}
