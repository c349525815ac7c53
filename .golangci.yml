version: "2"

linters:
  default: standard
  enable:
    - copyloopvar
    - durationcheck
    - errorlint
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        # They write to buffers whose Flush is checked, or to the terminal.
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    gocritic:
      disabled-checks: [mapKey] # tests have keys with spaces on purpose
    nolintlint:
      allow-unused: true # some are needed only on other processors
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: blank-imports
        - name: error-naming
        - name: error-strings
        - name: exported
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: unexported-return
        - name: unreachable-code
        - name: var-naming
  exclusions:
    rules:
      # Tests close what they no longer care about.
      - path: _test\.go
        linters: [errcheck]
        text: (Close|os\.(Setenv|Unsetenv|RemoveAll))`

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
