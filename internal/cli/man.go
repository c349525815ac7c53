//go:build man

package cli

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// With this tag a program can write its manual pages. Without it, it is spared the libraries for that.
func init() {
	extend = func(root *cobra.Command) {
		root.AddCommand(&cobra.Command{
			Use: "man DIR", Hidden: true, Args: Args(1, 1),
			RunE: func(_ *cobra.Command, args []string) error {
				asMarkdown(root)
				return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "iofwd " + release, Manual: "iofwd"}, args[0])
			},
		})
	}
}

// asMarkdown keeps the indented lines of a description as they are.
func asMarkdown(cmd *cobra.Command) {
	var text strings.Builder
	var indented bool
	for line := range strings.Lines(cmd.Long + "\n") {
		if now := strings.HasPrefix(line, "  "); now != indented {
			indented = now
			text.WriteString("\n")
		}
		if indented {
			text.WriteString("  ")
		}
		text.WriteString(line)
	}
	if cmd.DisableAutoGenTag = true; cmd.Long != "" {
		cmd.Long = text.String()
	}
	for _, sub := range cmd.Commands() {
		asMarkdown(sub)
	}
}
