//go:build faults

package tool

import "afterlook/tests/powercut"

// Tests build the tools with this tag, to fail or cut them off at a chosen change to the disk.
func init() { powercut.Arm() }
