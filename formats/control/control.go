// Package control reads and writes the control file, which holds a database's
// identity, areas, position and settings, and rebuilds it from a trail.
//
// docs/formats/control.md specifies the format.
package control

import (
	"io/fs"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/trail"
)

// Control is the contents of a control file.
type Control struct {
	Database trail.ID  `json:"database"`
	Created  time.Time `json:"created"`
	// Owner is a random word that the store and each archive also hold. Only a control directory that knows it may write to them.
	Owner string `json:"owner"`
	Home  Home   `json:"home"`
	// Store is the directory that holds trail/ and dumps/, if that is not the control directory.
	Store string `json:"store,omitempty"`

	Head       trail.Position `json:"head"`        // the durable end of the trail
	Tail       int64          `json:"tail"`        // the length of the last segment at the head
	FirstBlock uint64         `json:"first_block"` // earlier blocks were pruned
	// PrunedDumps names the dumps that were pruned although the trail still goes on from them.
	PrunedDumps []string `json:"pruned_dumps,omitempty"`

	Areas    []Area    `json:"areas"`
	Removed  []Removal `json:"removed,omitempty"`
	LastRun  uint64    `json:"last_run"`
	OpenRuns []Run     `json:"open_runs,omitempty"`
	Archives []Archive `json:"archives,omitempty"`
	Settings Settings  `json:"settings"`

	// Watches are patterns whose files become areas by themselves. Each Name is a pattern, as for [path.Match].
	Watches []Spec `json:"watches,omitempty"`
	// Directories were added whole, so a file in one that is not an area is worth pointing out.
	Directories []string `json:"directories,omitempty"`
	// Links lead out of the root with an operator's consent.
	Links []Link `json:"links,omitempty"`
	// Events are the operators' latest acts, oldest first. The trail's state records have the earlier ones.
	Events []Event `json:"events,omitempty"`
}

// Link is a symbolic link under the root, and the place outside it that it was accepted as leading to.
type Link struct {
	Name   string `json:"name"`
	Target string `json:"target"` // absolute, with links resolved
}

// Event is something that an operator did, such as a dump or a change of settings.
type Event struct {
	Number uint64    `json:"number"` // counted from 1
	Time   time.Time `json:"time"`
	Serial uint64    `json:"serial"` // the last transaction before it
	Event  string    `json:"event"`  // set, add, down, up, dump, prune, restore and so on
	User   string    `json:"user"`
	Detail string    `json:"detail"`
}

// Home is where the control directory was when it last wrote, which tells a move from a copy.
type Home struct {
	Host  string `json:"host"`
	Path  string `json:"path"`
	Inode uint64 `json:"inode"`
}

// Status says whether an area is being captured.
type Status string

// The states of an area. Only one that is up is captured.
const (
	Up         Status = "up"
	Down       Status = "down"
	Recovering Status = "recovering"
)

// Spec is what the user says about an area.
type Spec struct {
	Name string      `json:"name"` // its path from the root, with forward slashes
	Kind record.Kind `json:"kind"`
	// Key names the key columns of a csv or jsonl area. For a fixed area it holds ranges of bytes, such as "1-8".
	Key    []string `json:"key,omitempty"`
	Length int      `json:"length,omitempty"` // of a fixed area's records
	// Encoding is the code page of a csv or jsonl area, for when the file is not Unicode.
	Encoding string `json:"encoding,omitempty"`
	// Separator, NoHeader and NoQuotes give a csv area's dialect. An empty Separator is found from the file.
	Separator string `json:"separator,omitempty"`
	NoHeader  bool   `json:"no_header,omitempty"`
	NoQuotes  bool   `json:"no_quotes,omitempty"`
}

// Access is a file's owner and mode.
type Access struct {
	Mode fs.FileMode `json:"mode"`
	UID  int         `json:"uid"`
	GID  int         `json:"gid"`
}

// Area is a file under audit, as it stands at the head.
type Area struct {
	Spec
	record.State
	Access
	Status Status `json:"state"`
	Added  uint64 `json:"added"`  // the serial at which it became an area
	Serial uint64 `json:"serial"` // its last transaction, or Added
	// Exclusive means that the application uses locking_mode=EXCLUSIVE, so capture takes no lock on the file.
	Exclusive bool `json:"exclusive,omitempty"`
	// Vanished means that the file went missing with all the other areas in its directory, so it is not to be retired.
	Vanished bool `json:"vanished,omitempty"`

	// Checked is when the file was last known to hold nothing unlogged, and
	// Stamp what the file system said about it then.
	Checked time.Time `json:"checked"`
	Stamp   string    `json:"stamp,omitempty"`
	Shadow  Shadow    `json:"shadow"`
}

// Shadow says how far an area's shadow file can be trusted.
type Shadow struct {
	// Serial is a point that the file has durably reached. Later changes may be in it, whole or in part.
	Serial uint64 `json:"serial"`
	// Stamp is what the file system said about the file when it held exactly that serial.
	Stamp string `json:"stamp,omitempty"`
}

// Removal records that an area was taken out of the database after a serial.
type Removal struct {
	Name   string `json:"name"`
	Serial uint64 `json:"serial"`
	// Added is the serial at which it had become an area.
	Added uint64 `json:"added,omitempty"`
	// Time, Spec and Access say when, and what it was. Removals by the first release lack them.
	Time   time.Time `json:"time,omitzero"`
	Spec   *Spec     `json:"spec,omitempty"`
	Access Access    `json:"access,omitzero"`
}

// Run is a run that has started and not finished.
type Run struct {
	ID      uint64    `json:"id"`
	User    string    `json:"user"`
	Program string    `json:"program"`
	Note    string    `json:"note,omitempty"`
	Serial  uint64    `json:"serial"` // the last transaction before it
	Started time.Time `json:"started"`
	// PID and Client are the auditw that runs it, and the name of the lock that shows it to be alive.
	PID    int    `json:"pid,omitempty"`
	Client string `json:"client,omitempty"`
	// Exclusive means that nothing may have the areas open while it runs.
	Exclusive bool `json:"exclusive,omitempty"`
}

// Archive is a place that the trail and dumps are copied to. It never holds a secret.
type Archive struct {
	Location   string   `json:"location"`
	Recipients []string `json:"recipients,omitempty"` // age public keys
	Endpoint   string   `json:"endpoint,omitempty"`
	// InstanceCredentials allows asking the machine's metadata service for S3 credentials.
	InstanceCredentials bool `json:"instance_credentials,omitempty"`
}

// Settings are what ctlfile set changes. Durations are stored as nanoseconds.
type Settings struct {
	SegmentSize  int64         `json:"segment_size"`
	PollInterval time.Duration `json:"poll_interval"` // between a follower's looks at an idle area
	SyncInterval time.Duration `json:"sync_interval"` // the longest that a captured commit waits to be durable
	ShipInterval time.Duration `json:"ship_interval"` // between a follower's uploads
	KeepDumps    int           `json:"keep_dumps,omitempty"`
	KeepFor      time.Duration `json:"keep_for,omitempty"`
	MaxDumpAge   time.Duration `json:"max_dump_age"` // beyond which backups count as stale
	// Omit lists TABLE or TABLE.COLUMN whose values are left out of row records.
	Omit []string `json:"omit,omitempty"`
	// KeepLater lists COLUMN or TABLE.COLUMN whose later value an undo keeps, with no conflict.
	KeepLater []string `json:"keep_later,omitempty"`
	// Exclusive lists areas, or patterns for them, on which capture takes no lock, as if it had found their Exclusive to be so.
	Exclusive []string `json:"exclusive,omitempty"`
	// MaxLag is how long a commit may wait for a follower before the database counts as unprotected.
	MaxLag time.Duration `json:"max_lag"`
	// MaxReadLock is the longest that capture may hold up the commits of a rollback-journal database that never rests.
	MaxReadLock time.Duration `json:"max_read_lock"`
	// MaxQueue is how many bytes of one area's commits may wait to be logged. Beyond it they are merged.
	MaxQueue int64 `json:"max_queue"`
	// FullDumpEvery and DumpEvery are how often a follower writes a full and an incremental dump. Zero is never.
	FullDumpEvery time.Duration `json:"full_dump_every,omitempty"`
	DumpEvery     time.Duration `json:"dump_every,omitempty"`
}

// DefaultSettings returns the settings of a new database.
func DefaultSettings() Settings {
	return Settings{
		SegmentSize:  16 << 20,
		PollInterval: 20 * time.Millisecond,
		SyncInterval: 250 * time.Millisecond,
		ShipInterval: 500 * time.Millisecond,
		MaxDumpAge:   26 * time.Hour,
		MaxLag:       time.Minute,
		MaxReadLock:  400 * time.Millisecond,
		MaxQueue:     256 << 20,
	}
}

// Area returns the area of that name, or nil.
func (c *Control) Area(name string) *Area {
	for i := range c.Areas {
		if c.Areas[i].Name == name {
			return &c.Areas[i]
		}
	}
	return nil
}

// AreaNames lists the areas.
func (c *Control) AreaNames() []string {
	names := make([]string, len(c.Areas))
	for i := range c.Areas {
		names[i] = c.Areas[i].Name
	}
	return names
}

// AllNames lists the areas, and then the former ones.
func (c *Control) AllNames() []string {
	names := c.AreaNames()
	for _, r := range c.Removed {
		names = append(names, r.Name)
	}
	return names
}

// Specs lists what the user said about each area.
func (c *Control) Specs() []Spec {
	specs := make([]Spec, len(c.Areas))
	for i := range c.Areas {
		specs[i] = c.Areas[i].Spec
	}
	return specs
}
