package main

import (
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/zoidfs"
)

func keyCommand() *cobra.Command {
	var siteKey, out string
	cmd := &cobra.Command{
		Use:   "key [USER | UID:GID[,GID...]]",
		Short: "Derive a key that speaks for one user only",
		Long: "Derive from the site key one that speaks for one user only, with the groups that the user has\n" +
			"now, and print it. Without a user, create the site key if it is missing, and print its path.",
		Example: "  iofwd key alice --out ~alice/.config/iofwd/key\n  iofwd key 1000:1000,27",
		Args:    cli.Args(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := cli.Configure(cmd, []string{"serve"}, "key"); err != nil {
				return err
			}
			if len(args) == 0 {
				return createSiteKey(cmd, siteKey, out)
			}
			u, err := findUser(args[0])
			if err != nil {
				return err
			}
			key, err := keyfile.Load(siteKey)
			if err == nil {
				key, err = forward.DeriveKey(key, u)
			}
			switch {
			case err != nil:
				return err
			case out != "":
				return keyfile.Give(out, key, u)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n", key)
			return err
		},
	}
	cli.KeyFlag(cmd.Flags(), &siteKey)
	cmd.Flags().StringVar(&out, "out", "", "write it to a new `FILE` instead, which only the user can read")
	return cmd
}

func createSiteKey(cmd *cobra.Command, path, out string) error {
	if out != "" {
		return errors.New("--out is for a user's key; the site key goes where --key says")
	}
	if _, _, err := keyfile.LoadOrCreate(path); err != nil {
		return err
	}
	path, err := keyfile.Path(path)
	fmt.Fprintln(cmd.OutOrStdout(), path)
	return err
}

// findUser asks id(1), since a static program cannot use LDAP and its like by itself.
func findUser(who string) (u zoidfs.User, _ error) {
	ids := who
	if !strings.Contains(who, ":") {
		var answers [3]string
		for i, option := range [...]string{"-u", "-g", "-G"} {
			out, err := exec.Command("id", option, "--", who).Output()
			if err != nil {
				return u, fmt.Errorf("this machine knows no user %q (id: %w); give the ids as UID:GID", who, err)
			}
			answers[i] = strings.Join(strings.Fields(string(out)), ",")
		}
		ids = answers[0] + ":" + answers[1] + "," + answers[2]
	}
	for i, text := range strings.Split(strings.Replace(ids, ":", ",", 1), ",") {
		id, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
		switch {
		case err != nil:
			return u, fmt.Errorf("%q is neither a user's name nor UID:GID[,GID...]", who)
		case i == 0:
			u.UID = uint32(id)
		case i == 1:
			u.GID = uint32(id)
		case uint32(id) != u.GID:
			u.Groups = append(u.Groups, uint32(id))
		}
	}
	return u, nil
}
