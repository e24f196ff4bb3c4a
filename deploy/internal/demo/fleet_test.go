package demo

import (
	"bytes"
	"io/fs"
	"path/filepath"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
)

func TestDemoCapturesAreTheCorpus(t *testing.T) {
	files, _ := fs.Glob(captureFiles, "captures/*/*")
	if len(files) == 0 {
		t.Fatal("no files are embedded")
	}
	for _, file := range files {
		got, _ := captureFiles.ReadFile(file)
		if !bytes.Equal(got, fixture.Named(filepath.Base(filepath.Dir(file))).Read(t, filepath.Base(file))) {
			t.Errorf("%s differs from the corpus", file)
		}
	}
}
