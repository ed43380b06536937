package sqltext

// Span returns the offsets at which the token starts and ends in its statement.
func (t Token) Span() (start, end int) { return t.start, t.end }
