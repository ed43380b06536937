//go:build !linux

package disk

func (*File) startWriteback() {}
