version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  enable: [depguard, errorlint, gocognit, misspell, nilerr, revive, unconvert, unparam]
  settings:
    gocognit:
      min-complexity: 35
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: indent-error-flow
        - name: unused-parameter
        - name: var-naming
    depguard:
      rules:
        formats-stand-alone:
          files: ["**/formats/**", "!$test"]
          deny:
            - pkg: afterlook/internal
              desc: imports run one way, from the tools to internal to formats
        # A group of internal/ imports only formats/ and the groups before it here.
        base:
          files: ["**/internal/base/**"]
          deny:
            - {pkg: afterlook/internal/sqlite, desc: sqlite comes after base}
            - {pkg: afterlook/internal/flatfile, desc: flatfile comes after base}
            - {pkg: afterlook/internal/store, desc: store comes after base}
            - {pkg: afterlook/internal/stream, desc: stream comes after base}
            - {pkg: afterlook/internal/capture, desc: capture comes after base}
            - {pkg: afterlook/internal/apply, desc: apply comes after base}
            - {pkg: afterlook/internal/dump, desc: dump comes after base}
            - {pkg: afterlook/internal/admin, desc: admin comes after base}
            - {pkg: afterlook/internal/cli, desc: cli comes after base}
        sqlite:
          files: ["**/internal/sqlite/**"]
          deny:
            - {pkg: afterlook/internal/flatfile, desc: flatfile comes after sqlite}
            - {pkg: afterlook/internal/store, desc: store comes after sqlite}
            - {pkg: afterlook/internal/stream, desc: stream comes after sqlite}
            - {pkg: afterlook/internal/capture, desc: capture comes after sqlite}
            - {pkg: afterlook/internal/apply, desc: apply comes after sqlite}
            - {pkg: afterlook/internal/dump, desc: dump comes after sqlite}
            - {pkg: afterlook/internal/admin, desc: admin comes after sqlite}
            - {pkg: afterlook/internal/cli, desc: cli comes after sqlite}
        flatfile:
          files: ["**/internal/flatfile/**"]
          deny:
            - {pkg: afterlook/internal/store, desc: store comes after flatfile}
            - {pkg: afterlook/internal/stream, desc: stream comes after flatfile}
            - {pkg: afterlook/internal/capture, desc: capture comes after flatfile}
            - {pkg: afterlook/internal/apply, desc: apply comes after flatfile}
            - {pkg: afterlook/internal/dump, desc: dump comes after flatfile}
            - {pkg: afterlook/internal/admin, desc: admin comes after flatfile}
            - {pkg: afterlook/internal/cli, desc: cli comes after flatfile}
        store:
          files: ["**/internal/store/**"]
          deny:
            - {pkg: afterlook/internal/stream, desc: stream comes after store}
            - {pkg: afterlook/internal/capture, desc: capture comes after store}
            - {pkg: afterlook/internal/apply, desc: apply comes after store}
            - {pkg: afterlook/internal/dump, desc: dump comes after store}
            - {pkg: afterlook/internal/admin, desc: admin comes after store}
            - {pkg: afterlook/internal/cli, desc: cli comes after store}
        stream:
          files: ["**/internal/stream/**"]
          deny:
            - {pkg: afterlook/internal/capture, desc: capture comes after stream}
            - {pkg: afterlook/internal/apply, desc: apply comes after stream}
            - {pkg: afterlook/internal/dump, desc: dump comes after stream}
            - {pkg: afterlook/internal/admin, desc: admin comes after stream}
            - {pkg: afterlook/internal/cli, desc: cli comes after stream}
        capture:
          files: ["**/internal/capture/**"]
          deny:
            - {pkg: afterlook/internal/apply, desc: apply comes after capture}
            - {pkg: afterlook/internal/dump, desc: dump comes after capture}
            - {pkg: afterlook/internal/admin, desc: admin comes after capture}
            - {pkg: afterlook/internal/cli, desc: cli comes after capture}
        apply:
          files: ["**/internal/apply/**"]
          deny:
            - {pkg: afterlook/internal/dump, desc: dump comes after apply}
            - {pkg: afterlook/internal/admin, desc: admin comes after apply}
            - {pkg: afterlook/internal/cli, desc: cli comes after apply}
        dump:
          files: ["**/internal/dump/**"]
          deny:
            - {pkg: afterlook/internal/admin, desc: admin comes after dump}
            - {pkg: afterlook/internal/cli, desc: cli comes after dump}
        admin:
          files: ["**/internal/admin/**"]
          deny:
            - {pkg: afterlook/internal/cli, desc: cli comes after admin}
        cli:
          files: ["**/internal/**", "!**/internal/cli/**"]
          deny:
            - {pkg: github.com/urfave/cli, desc: only cli and the mains read flags}
  exclusions:
    rules:
      # Whatever was written is synced, and checked, before a deferred Close runs.
      - linters: [errcheck]
        source: '^\s*defer .*\.Close\(\)$'
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]
