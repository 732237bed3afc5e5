package agentcli

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// makeDemoData fills dir with a sparse disk image and a few hundred small files.
func makeDemoData(dir string) error {
	for _, sub := range []string{"etc", "vm"} {
		if err := os.MkdirAll(filepath.Join(dir, sub), 0o700); err != nil {
			return err
		}
	}
	for i := range 300 {
		text := fmt.Appendf(nil, "service = %d\nsecret = %s\n", i, rand.Text())
		if err := os.WriteFile(filepath.Join(dir, "etc", fmt.Sprintf("service-%03d.conf", i)), text, 0o600); err != nil {
			return err
		}
	}
	image, err := os.Create(filepath.Join(dir, "vm", "disk.img"))
	if err != nil {
		return err
	}
	const size, extent = 256 << 20, 32 << 20
	for offset := int64(0); offset < size && err == nil; offset += 2 * extent {
		_, err = io.CopyN(io.NewOffsetWriter(image, offset), rand.Reader, extent)
	}
	return errors.Join(err, image.Truncate(size), image.Close())
}
