package tests

import (
	"path/filepath"
	"testing"
)

// TestGoldenFilesOpen reads what each released version stored. The samples come from golden/make.sh.
func TestGoldenFilesOpen(t *testing.T) {
	t.Parallel()
	versions, _ := filepath.Glob("golden/v*")
	if len(versions) == 0 {
		t.Fatal("there are no golden files")
	}
	const changes = ` | jq -cS 'select(.type != "header" and .type != "end") | del(.cursor)'`
	for _, version := range versions {
		s := newSite(t)
		dir, _ := filepath.Abs(version)
		s.sh("cp -R '" + dir + "/.' . && chmod -R u+w .")
		records := s.sh("cat stream.json" + changes)
		for _, file := range []string{"stream.msgpack", "stream.json"} {
			s.want("auditcat --format json --pages "+file+changes, records)
		}
		for _, from := range []string{"-C site", "--from plain", "--from encrypted --identity test-key.txt"} {
			s.want("auditcat --format json --pages "+from+changes, records)
			s.sh("ctlfile verify " + from)
			for _, mark := range []string{"start", "middle", "end"} {
				s.sh("rm -rf out && dumpr --to out --until " + mark + " " + from + " && auditcat --until " + mark + " " + from +
					" | applylog --to out && cd out && sha256sum -c ../" + mark + ".sha256")
			}
		}
		s.sh("applylog --to copy < stream.msgpack && cd copy && sha256sum -c ../end.sha256")

		// The history goes on, from an archive and from the control file.
		s.sh("mkdir new && cd new && ctlfile recover --from ../plain && dumpr && auditcat | applylog && sha256sum -c ../end.sha256")
		s.want("cd site && ctlfile restart import", "7")
		s.sh("cd site && auditcat | auditfilter --user bob | applylog --undo && grep -v app.db ../middle.sha256 | sha256sum -c && ctlfile verify --deep")
	}
}
