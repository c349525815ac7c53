package eval

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
)

// records are what a workload writes. Record i is noise[8×i:], so no two are alike and none takes time to make.
type records struct {
	size  int64
	noise []byte
}

func newRecords(size int64, count int) records {
	r := records{size, make([]byte, int(size)+8*count)}
	_, _ = rand.Read(r.noise) // never fails
	return r
}

func (r records) record(i int) []byte { return r.noise[8*i:][:r.size] }

func (r records) checkRecord(where string, i int, got []byte) error {
	if !bytes.Equal(got, r.record(i)) {
		return fmt.Errorf("%w in record %d %s", errWrongBytes, i, where)
	}
	return nil
}

// fileCheck returns the check of a file that holds count records, from the given one on.
func (r records) fileCheck(first, count int) func(io.Reader) error {
	return func(file io.Reader) error {
		got := make([]byte, r.size)
		for i := first; i < first+count; i++ {
			n, err := io.ReadFull(file, got)
			if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
				return err
			}
			if err := r.checkRecord("of the file", i, got[:n]); err != nil {
				return err
			}
		}
		if n, _ := file.Read(got); n > 0 {
			return fmt.Errorf("%w: the file is too long", errWrongBytes)
		}
		return nil
	}
}
