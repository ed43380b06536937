// Package dirwatch tells of writes to the files in some directories, where the system can.
//
// An event is a hint to look sooner. Writes through a memory map or from another
// machine make none, so a caller must still look at everything from time to time.
package dirwatch

// Event is a change to one entry of a watched directory.
type Event struct {
	// Path is the entry's, or "" if events were lost.
	Path string
	// Renamed means that the name appeared or went, and not just that its file was written.
	Renamed bool
	IsDir   bool
}
