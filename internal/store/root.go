package store

// RootOf returns where a source's areas stand, or "" if it is not a database.
func RootOf(src Source) string {
	if db, local := src.(*DB); local {
		return db.Root
	}
	return ""
}
