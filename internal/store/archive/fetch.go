package archive

import (
	"io"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/progress"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// FetchDump copies a dump into a staged file and proves the copy. The bar may be nil.
func FetchDump(from store.File, to *disk.Staged, bar *progress.Bar) error {
	in, err := from.Open()
	if err != nil {
		return err
	}
	defer in.Close()
	size, err := io.Copy(to, io.TeeReader(in, bar))
	if err != nil {
		return err
	}
	from.Open = func() (io.ReadCloser, error) { return io.NopCloser(io.NewSectionReader(to, 0, size)), nil }
	return catalogue.Load(from).Verify(nil)
}
