package csscli

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/internal/s3"
	"github.com/holdfast-pdp/holdfast/internal/store"
	"github.com/holdfast-pdp/holdfast/internal/textfile"
)

// Credentials have variables and no flags, because anyone can read a command line.
const (
	keyIDVariable  = "HOLDFAST_S3_ACCESS_KEY_ID"
	secretVariable = "HOLDFAST_S3_SECRET_ACCESS_KEY" //nolint:gosec // only its name
	tokenVariable  = "HOLDFAST_S3_SESSION_TOKEN"     //nolint:gosec // likewise
)

// blocksFlags say where the blocks are, if not in the folder.
type blocksFlags struct {
	location, endpoint, region, credentialsFile, caFile string
	retryFor                                            cli.Duration
	acceptUnreadable                                    bool
}

func addBlocksFlags(flags *pflag.FlagSet) *blocksFlags {
	f := &blocksFlags{retryFor: cli.Duration(10 * time.Second)}
	flags.StringVar(&f.location, "blocks", "", "keep the blocks at `s3://BUCKET/PREFIX`, not in the folder")
	flags.StringVar(&f.endpoint, "s3-endpoint", "", "the `URL` of the store that has the bucket")
	flags.StringVar(&f.region, "s3-region", "", "sign for this `REGION` (default the one in an Amazon endpoint, else us-east-1)")
	flags.StringVar(&f.credentialsFile, "s3-credentials-file", "", "read the keys from this `FILE`, not from "+keyIDVariable+" and "+secretVariable)
	flags.StringVar(&f.caFile, "s3-ca-file", "", "trust only the authorities in this PEM `FILE` for the endpoint")
	flags.Var(&f.retryFor, "s3-retry-for", "repeat a failed request to the store for this long")
	flags.BoolVar(&f.acceptUnreadable, "s3-accept-unreadable", false, "no part of the store is down: count all objects that it fails to read as damaged")
	return f
}

// bucket returns nil if the blocks are in the folder.
func (f *blocksFlags) bucket(cmd *cobra.Command) (_ store.Bucket, err error) {
	if f.location == "" {
		if f.endpoint+f.region+f.credentialsFile+f.caFile != "" { // a new server would quietly use its disk
			return nil, cli.Usagef("the --s3 settings need --blocks s3://BUCKET/PREFIX")
		}
		return nil, nil
	}
	config := s3.Config{Region: strings.TrimSpace(f.region), RetryFor: time.Duration(f.retryFor), AcceptUnreadable: f.acceptUnreadable}
	if config.Location, err = s3.ParseLocation(f.location); err != nil {
		return nil, cli.Usagef("--blocks: %w", err)
	}
	if err := cli.Require(cmd, "s3-endpoint"); err != nil {
		return nil, err
	}
	if config.Endpoint, err = s3.ParseEndpoint(f.endpoint); err != nil {
		return nil, cli.Usagef("--s3-endpoint: %w", err)
	}
	if config.Credentials, err = f.credentials(); err != nil {
		return nil, err
	}
	if f.caFile != "" && config.Endpoint.Scheme != "https" {
		return nil, cli.Usagef("--s3-ca-file needs an endpoint with https://")
	} else if config.Roots, err = readRoots(f.caFile); err != nil {
		return nil, err
	}
	bucket, err := s3.New(config)
	if err != nil {
		return nil, cli.Exit(cli.ExitUsage, err)
	}
	return bucket, nil
}

func (f *blocksFlags) credentials() (s3.Credentials, error) {
	get := func(name string) string { return strings.TrimFunc(os.Getenv(name), textfile.IsBlank) }
	c := s3.Credentials{AccessKeyID: get(keyIDVariable), SecretAccessKey: get(secretVariable), SessionToken: get(tokenVariable)}
	switch {
	case f.credentialsFile != "" && c != s3.Credentials{}:
		return c, cli.Usagef("give --s3-credentials-file or %s and %s, not both", keyIDVariable, secretVariable)
	case f.credentialsFile != "":
		return s3.ReadCredentials(f.credentialsFile)
	case c.AccessKeyID == "" || c.SecretAccessKey == "":
		return c, cli.Usagef("--blocks needs --s3-credentials-file, or both %s and %s", keyIDVariable, secretVariable)
	}
	return c, nil
}

func readRoots(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	pem, err := textfile.ReadPEM(path)
	roots := x509.NewCertPool()
	if err == nil && !roots.AppendCertsFromPEM(pem) {
		err = fmt.Errorf("%s holds no certificate; it should have a line -----BEGIN CERTIFICATE-----", path)
	}
	return roots, err
}

func adoptCommand(dir *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "adopt --blocks s3://BUCKET/PREFIX",
		Short: "Make a restored folder, or a copied bucket, the one to use",
		Long: `Make this folder the owner of its bucket again: after the folder was restored from a
backup, the objects were copied to another bucket or prefix, or the bucket lost its
marker or can no longer read it. The server must be stopped. Once it runs, it deletes
the objects that this folder does not know, so never adopt while a newer copy of the
folder exists. Another server's prefix can't be adopted.`,
		Example: "  css adopt --dir /var/lib/css --config /etc/holdfast/css.yml",
		Args:    cli.Args(0, 0),
	}
	blocks := addBlocksFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := cli.Require(cmd, "blocks"); err != nil {
			return err
		}
		bucket, err := blocks.bucket(cmd)
		if err != nil {
			return err
		}
		st, err := store.Open(*dir, store.Options{Bucket: bucket, Adopt: true})
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s now owns %s; 'css check' shows whether blocks are missing\n", cli.Name(*dir), bucket)
		return errors.Join(err, st.Close())
	}
	return cmd
}
