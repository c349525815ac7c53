package watermark

// A Front follows the end of one file, and tells which writes must be stored in order
// so that no reader sees a hole that the writer never made. Writers are told apart by
// values of type W. The zero Front is that of an empty file.
type Front[W comparable] struct {
	end    int64
	writer W    // who last made the file longer
	holed  bool // a write has begun past the end
}

// Cut says that the file has been given this size.
func (f *Front[W]) Cut(size int64) { *f = Front[W]{end: size} }

// Learn says that the file has been seen to have this size.
func (f *Front[W]) Learn(size int64) { f.end = size }

// Write takes in a write from lo up to hi, and reports whether it continues the file
// at its end, and so must not be stored before the bytes in front of it. Once a write has
// left a hole, the writers are taken to interleave, and none has to wait for another.
func (f *Front[W]) Write(writer W, lo, hi int64) (continues bool) {
	if hi <= f.end {
		return false
	}
	continues = lo == f.end && (writer == f.writer || !f.holed)
	f.end, f.writer, f.holed = hi, writer, f.holed || lo > f.end
	return continues
}
