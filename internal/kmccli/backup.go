package kmccli

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/kmc"
)

const passphraseUsage = "the `PASSPHRASE` of the master key, if it has one"

func say(cmd *cobra.Command, err error, format string, args ...any) error {
	if err == nil {
		_, err = fmt.Fprintf(cmd.OutOrStdout(), format+"\n", args...)
	}
	return err
}

func backupCommand(dir *string) *cobra.Command {
	var passphrase cli.Secret
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Write a backup of the KMC",
		Long: `Write the master key, the authority, the identities and the database to a new FILE.
This works while 'kmc serve' runs. The master key stays sealed if it is; otherwise FILE
is as secret as the KMC's folder.`,
		Example: "  kmc backup /mnt/safe/kmc-$(date +%F).zip",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			secret, err := passphrase.Read()
			if err != nil {
				return err
			}
			return say(cmd, kmc.Backup(cmd.Context(), *dir, secret, args[0]), "wrote %s", cli.Name(args[0]))
		},
	}
	passphrase.Register(cmd.Flags(), "passphrase", passphraseUsage)
	return cmd
}

func restoreCommand(dir *string) *cobra.Command {
	return &cobra.Command{
		Use:   "restore FILE",
		Short: "Make a KMC from a backup",
		Long: `Make a KMC in --dir from a backup. Tenants bring its record of their volumes up to date
with their next command. Repeat any revocation that came after the backup.`,
		Example: "  kmc restore /mnt/safe/kmc.zip --dir /var/lib/kmc",
		Args:    cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return say(cmd, kmc.Restore(args[0], *dir), "restored a KMC in %s", cli.Name(*dir))
		},
	}
}

func passphraseCommand(dir *string) *cobra.Command {
	var old, next cli.Secret
	var remove bool
	cmd := &cobra.Command{
		Use:     "passphrase {--new-passphrase-file FILE | --remove}",
		Short:   "Set, change or remove the passphrase of the master key",
		Example: "  kmc passphrase --passphrase-file old.txt --new-passphrase-file new.txt",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			from, errOld := old.Read()
			to, errNew := next.Read()
			if err := cmp.Or(errOld, errNew); err != nil {
				return err
			}
			if remove == (to != "") {
				return cli.Usagef("give a new passphrase, or --remove")
			}
			return say(cmd, kmc.ChangePassphrase(*dir, from, to), "the master key is stored anew; older backups keep the old passphrase")
		},
	}
	old.Register(cmd.Flags(), "passphrase", passphraseUsage)
	next.Register(cmd.Flags(), "new-passphrase", "the new `PASSPHRASE`")
	cmd.Flags().BoolVar(&remove, "remove", false, "store the master key without a passphrase")
	return cmd
}
