package render

import (
	"bufio"
	"time"

	"afterlook/formats/record"
)

// jsonLines respells each record without decoding it, so unknown fields survive.
type jsonLines struct {
	*bufio.Writer
	pages bool
	enc   record.Encoder
}

func newJSON(out *bufio.Writer, header record.Header, pages bool) (Output, error) {
	j := &jsonLines{Writer: out, pages: pages}
	header.Pages = header.Pages && pages
	if header.Probe == 0 {
		header.Probe = record.ExactProbe
	}
	return j, j.Write(&record.Record{Type: record.TypeHeader, Header: &header})
}

func (j *jsonLines) WriteRaw(raw record.Raw) error {
	if !j.pages && raw.Type() == record.TypePage {
		return nil
	}
	line, err := raw.AppendJSON(j.AvailableBuffer())
	if err == nil {
		_, err = j.Writer.Write(append(line, '\n'))
	}
	return err
}

func (j *jsonLines) Write(rec *record.Record) error {
	raw, err := j.enc.Encode(rec)
	if err != nil {
		return err
	}
	return j.WriteRaw(raw)
}

func (j *jsonLines) End(serial uint64, at time.Time) error {
	if err := j.Write(&record.Record{Type: record.TypeEnd, Serial: serial, Time: at}); err != nil {
		return err
	}
	return j.Flush()
}

func (j *jsonLines) Break() error { return j.Flush() }
