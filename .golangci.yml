version: "2"
run:
  build-tags: [interop, soak, kernel]
  allow-serial-runners: true
linters:
  default: standard
  enable: [bodyclose, errorlint, gocognit, gocritic, misspell, nolintlint, revive, unconvert, usestdlibvars]
  settings:
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]
